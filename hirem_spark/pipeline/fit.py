"""Step 3: fit the methods, each kind together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hirem_spark.development.portfolio import Records
from hirem_spark.errors import InputError, Note
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.methods.interface import FitOptions, ReservingMethod, stored_among, with_members
from hirem_spark.methods.registry import by_kind

Method = TypeVar("Method", bound=ReservingMethod)


def refuse_unmet_needs(records: Records, methods: Sequence[ReservingMethod]) -> None:
    """Stop if the book lacks what a method works from."""
    for method in methods:
        if need := method.lacking(records):
            raise InputError(f"Model '{method.name}' needs {need.value}.")
        method.refuse_doubtful_input(records)


def refuse_without_development(records: Records) -> None:
    """Stop if the book shows nothing that a method could learn from. It would reserve nothing."""
    calendar = records.calendar
    if calendar.periods == 1 and not records.config.judgement.tail_factor:
        raise InputError(
            f"The data cover one {calendar.period} to {calendar.label}, so no development has "
            "been seen. Choose a shorter `period`, or give earlier data too."
        )
    amounts = [
        triangles[name]
        for triangles in records.triangles.values()
        for name in ("paid", "cumulative_paid")
        if name in triangles
    ]
    if not np.nansum(np.abs(amounts)) and not records.has_case_reserves:
        raise InputError(
            f"Nothing has been paid by {calendar.label}, so there is nothing to project from. "
            "Check the column of amounts, and that the file of payments is whole."
        )


def refuse_other_amounts(book: JudgedBook, methods: Sequence[ReservingMethod]) -> None:
    """A model of capped or restated amounts would be too low on any others."""
    now = book.restatement
    for method in stored_among(methods):
        then = method.fitted_on.restatement
        for segment in book.given.triangles:
            if then.thresholds.get(segment) != now.thresholds.get(segment):
                threshold = then.thresholds.get(segment)
                how = f"claims capped at {threshold:,.0f}" if threshold else "whole claims"
                key = "large_claims"
            elif (segment in then.indexed and then.prices_at) != (
                segment in now.indexed and now.prices_at
            ):
                how = f"the prices of {then.prices_at}" if then.indexed else "amounts as they were"
                key = "inflation_index"
            else:
                continue
            raise InputError(
                f"Model '{method.name}' was fitted on {how}. Apply it with the job `project` and "
                f"the judgement.{key} of its fit, or fit it again."
            )


def fit_methods(
    records: Records, methods: Sequence[Method], options: FitOptions | None = None
) -> list[Method]:
    """The methods, fitted, in the same order."""
    refuse_unmet_needs(records, methods)
    refuse_without_development(records)
    fitted: dict[str, Any] = {}
    for kind, of_kind in by_kind(methods).items():
        with_peers = replace(options or FitOptions(), peers=list(fitted.values()))
        for method in kind.fit_all(of_kind, records, with_peers):
            fitted[method.name] = method
    return [fitted[method.name] for method in methods]


def fit_tables(methods: Sequence[ReservingMethod]) -> dict[str, pd.DataFrame]:
    """Every table about the fits. A kind's tables are there even if no method is of that kind."""
    tables: dict[str, pd.DataFrame] = {}
    for kind, of_kind in by_kind(with_members(methods)).items():
        tables |= kind.fit_tables(of_kind)
    return tables


def fit_notes(methods: Sequence[ReservingMethod]) -> list[Note]:
    """What the fits found, and their warnings."""
    methods = with_members(methods)
    notes = [note for method in methods for note in method.idle_keys()]
    for kind, of_kind in by_kind(methods).items():
        notes += kind.fit_notes(of_kind)
    return notes
