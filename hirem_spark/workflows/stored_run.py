"""The run whose projections are in the output folder, as the job `value` takes it up."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.input import TABLES
from hirem_spark.config.loading import validate
from hirem_spark.config.schema import Config
from hirem_spark.config.source import Source
from hirem_spark.development.book import Book
from hirem_spark.development.building.aggregates import TriangleData, yearly_premium
from hirem_spark.development.portfolio import Records
from hirem_spark.development.premium import premium_by_origin
from hirem_spark.development.triangles import origins_reported
from hirem_spark.engines.locations import on_disk
from hirem_spark.errors import InputError, Note, without_credentials
from hirem_spark.judgement.before_fit import Basis
from hirem_spark.judgement.reruns import OF_BOOK
from hirem_spark.methods.interface import stored_among
from hirem_spark.storage.folder import OutputFolder
from hirem_spark.storage.stored_projections import FOLDER, read_projections
from hirem_spark.storage.stored_records import described_records
from hirem_spark.valuation.value import Projections
from hirem_spark.workflows.run import Run
from hirem_spark.workflows.valuing import Today, needs_a_fit, refuse_other_settings

# The keys of a configuration that say what is projected.
_PROJECTED = {*OF_BOOK, "input", "models", "projection"}


def projected_keys(config: Config) -> dict[str, Any]:
    """What the manifest keeps of the configuration that was projected."""
    of_fits = config.model_copy(update={"judgement": config.judgement.of_fits})
    keys = of_fits.model_dump(mode="json", include={*_PROJECTED, "judgement"}, exclude_none=True)
    # The URI of a stored model may hold a password.
    return dict(json.loads(without_credentials(json.dumps(keys))))


def stored_keys(folder: OutputFolder | None) -> dict[str, Any]:
    """The `projected_keys` of the run in the folder."""
    if folder is None:
        raise InputError("`value` needs the `output` of a `reserve` or `project` job.")
    stage = folder.stages.get("project")
    if stage is None:
        raise InputError(
            f"{folder.path} holds no projections. Run `reserve` first, with this output."
        )
    if FOLDER not in stage["entries"]:
        raise InputError(
            f"{folder.path} is from a release that stored no projections. Run `project` on it "
            "once, with the configuration of its run."
        )
    return dict(stage["config"])


def with_stored_keys(keys: dict[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """Complete a configuration's keys.

    One without `input` is about the stored run. Sources that were DataFrames are not needed again.
    """
    if not keys.get("input"):
        of_run = {key: setting for key, setting in stored.items() if key in _PROJECTED}
        return of_run | keys | {"input": stored["input"]}
    sources = {name: source for name, source in stored["input"].items() if name in TABLES}
    frames = {
        name: source for name, source in sources.items() if not source.keys() & {"path", "table"}
    }
    return keys | {"input": keys["input"] | frames} if isinstance(keys["input"], dict) else keys


def _is_at_hand(source: Source | None) -> bool:
    path = on_disk(source.path) if source and source.path else None
    return path is not None and Path(path).exists()


def _premium_today(records: Records) -> pd.DataFrame | None:
    """Read the small inputs again, since an actuary may have typed other loss ratios into them."""
    config = records.config
    assert config.input is not None
    if not records.has_claims:
        is_at_hand = all(map(_is_at_hand, config.input.sources.values()))
        if (
            is_at_hand
            and TriangleData.read(records.engine, config, {}).fingerprint != records.fingerprint
        ):
            raise needs_a_fit("input", "the triangles or their premium have changed")
        return records.premium
    if records.premium is None or not _is_at_hand(config.input.premium):
        return records.premium
    given = yearly_premium(records.engine, config, {})
    premium = premium_by_origin(given, records.accident_years, origins_reported(records.triangles))
    if len(premium) != len(records.premium) or not np.allclose(
        premium["premium"], records.premium["premium"]
    ):
        raise needs_a_fit("input.premium", "its amounts have changed")
    return premium


def _with_loss_ratios(ratios: np.ndarray, basis: Basis) -> Basis:
    def with_ratios(book: Book) -> Book:
        assert book.premium is not None
        return replace(book, premium=book.premium.assign(expected_loss_ratio=ratios))

    books = [replace(projected, book=with_ratios(projected.book)) for projected in basis.books]
    return replace(basis, given=with_ratios(basis.given), books=books)


def _with_todays_ratios(projections: Projections, records: Records) -> tuple[Projections, Records]:
    premium = _premium_today(records)
    if premium is None or records.premium is None:
        return projections, records
    ratios = premium["expected_loss_ratio"].to_numpy(float)
    if np.array_equal(ratios, records.premium["expected_loss_ratio"], equal_nan=True):
        return projections, records
    said = (
        "The expected loss ratios in input.premium have changed since the records were built. "
        "These results use the new ones, and the stored table `premium` has the old ones."
    )
    notes = [*records.notes, Note(said, "finding", code="loss_ratios_changed")]
    projections = projections.changed(partial(_with_loss_ratios, ratios))
    return projections, replace(records, premium=premium, notes=notes)


def stored_run(run: Run) -> tuple[Projections, Today]:
    """Take the projections, and give them the run's methods that need no fit."""
    folder = run.folder
    assert folder is not None
    stored = validate(Config, stored_keys(folder))
    projections = read_projections(folder.path, run.engine)
    if run.config.projection.model and stored.projection.model:
        run.apply(stored_among(projections.gross.methods))
    asked = validate(Config, projected_keys(run.config))
    if asked.input != stored.input:
        raise needs_a_fit("input")
    refuse_other_settings(asked, stored, projections.given.calendar)
    run.keep_stored_years()

    own = [method for method in projections.gross.methods if method.spec is None]
    developed = projections.changed(lambda basis: basis.with_methods([*run.methods, *own]))
    # A rerun may have fitted an earlier run's models, and is given its methods when it is used.
    projections = replace(developed, reruns=projections.reruns)
    records = described_records(run.engine, run.config, folder.path, folder.stages["records"])
    projections, records = _with_todays_ratios(projections, records)
    return projections, Today(records, folder.path)
