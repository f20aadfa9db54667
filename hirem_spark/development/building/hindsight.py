"""Stopping a job whose covariates know what became of the claims."""

from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.hindsight import sample_claims, signs_of_hindsight
from hirem_spark.development.portfolio import Records, has_claim_ids
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import InputError


class HindsightError(InputError):
    """Some covariates seem to know the outcome. `signs` has the evidence against each."""

    signs: dict[str, str]


def _sample(
    covariates: Sequence[str],
    calendar: Calendar,
    reported: range,
    _: Key,
    frames: dict[str, pd.DataFrame],
) -> Iterator[Part]:
    yield (), "claims", sample_claims(frames["records"], covariates, calendar, reported)


def refuse_hindsight(records: Records, reported: range) -> None:
    """Test the covariates that the user has not vouched for. `reported` has the report periods."""
    spec = records.config.input
    assert spec is not None
    covariates = [
        name
        for name in spec.covariates
        if name in records.types and name not in spec.trusted_covariates
    ]
    if not covariates or not has_claim_ids(records.types):
        return
    engine = records.engine
    task = partial(_sample, covariates, records.calendar, reported)
    signs = signs_of_hindsight(
        engine.collect(engine.map(records.parts, task))["claims"], covariates
    )
    if not signs:
        return
    found = [
        f"The covariate '{name}' seems to know the outcome: {sign}." for name, sign in signs.items()
    ]
    error = HindsightError(
        f"{' '.join(found)} A model would take the newest claims for cheap ones. Remove such a "
        "column from input.covariates, or export the value that it had at the report. If it was "
        "known by then, list it under input.trusted_covariates too."
    )
    error.signs = signs
    raise error
