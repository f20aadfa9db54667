"""Fitting and projecting the methods, each kind together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Table
from hirem_spark.errors import InputError, Note
from hirem_spark.methods.interface import (
    FitOptions,
    Projected,
    ProjectionRequest,
    ReservingMethod,
    with_members,
)
from hirem_spark.methods.registry import by_kind

Method = TypeVar("Method", bound=ReservingMethod)


def refuse_unmet_needs(records: Records, methods: Sequence[ReservingMethod]) -> None:
    """Stop if the book lacks what a method works from."""
    for method in methods:
        if need := method.lacking(records):
            raise InputError(f"Model '{method.name}' needs {need.value}.")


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


def fit_methods(
    records: Records, methods: Sequence[Method], options: FitOptions | None = None
) -> list[Method]:
    """Fit the methods, and return them in the same order."""
    refuse_unmet_needs(records, methods)
    refuse_without_development(records)
    fitted: dict[str, Any] = {}
    for kind, of_kind in by_kind(methods).items():
        with_peers = replace(options or FitOptions(), peers=list(fitted.values()))
        for method in kind.fit_all(of_kind, records, with_peers):
            fitted[method.name] = method
    return [fitted[method.name] for method in methods]


def refit_methods(
    records: Records, fitted: Sequence[ReservingMethod], options: FitOptions
) -> list[ReservingMethod]:
    """Fit the methods again on another form of their book. A blend keeps its weights."""
    refitted: dict[str, ReservingMethod] = {}
    for method in sorted(fitted, key=lambda method: bool(method.members)):
        refitted[method.name] = method.refitted(
            records, replace(options, peers=list(refitted.values()))
        )
    return [refitted[method.name] for method in fitted]


def project_methods(methods: Sequence[ReservingMethod], request: ProjectionRequest) -> Projected:
    """Project the fitted methods. A blend takes those of its members that the job has from it."""
    together = Projected()
    peers: list[ReservingMethod] = []
    for kind, of_kind in by_kind(methods).items():
        together.add(
            kind.project_all(of_kind, replace(request, peers=list(peers), of_peers=together))
        )
        peers += of_kind
    return together


def joint_tables(
    methods: Sequence[ReservingMethod], request: ProjectionRequest
) -> dict[str, Table]:
    """Collect each kind's tables with a row per claim."""
    tables: dict[str, Table] = {}
    for kind, of_kind in by_kind(methods).items():
        tables |= kind.joint_tables(of_kind, request)
    return tables


def fit_tables(methods: Sequence[ReservingMethod]) -> dict[str, pd.DataFrame]:
    """Collect the tables about the fits. Those of a kind that no method has are empty."""
    tables: dict[str, pd.DataFrame] = {}
    for kind, of_kind in by_kind(with_members(methods)).items():
        tables |= kind.fit_tables(of_kind)
    return tables


def fit_notes(methods: Sequence[ReservingMethod]) -> list[Note]:
    """Collect what the fits found, and their warnings."""
    methods = with_members(methods)
    notes = [note for method in methods for note in method.idle_keys()]
    for kind, of_kind in by_kind(methods).items():
        notes += kind.fit_notes(of_kind)
    return notes
