"""The hierarchical reserving model as a Python class."""

import os
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from hirem_spark.config.idle import no_effect
from hirem_spark.config.loading import validate
from hirem_spark.config.models import ModelSpec
from hirem_spark.config.schema import ProjectionSettings, Tracking
from hirem_spark.development.history import History
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Table
from hirem_spark.engines.locations import Location, on_disk
from hirem_spark.engines.spark.hadoop import locate
from hirem_spark.engines.spark.session import get_session
from hirem_spark.errors import InputError, notes_table, suggest
from hirem_spark.judgement.before_fit import JudgedBook
from hirem_spark.methods.fitting import fit_notes
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.method import HierarchicalMethod
from hirem_spark.methods.hierarchical.simulation.path_table import path_table
from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.methods.registry import method_of
from hirem_spark.methods.scope import Scope
from hirem_spark.paths import as_path, refuse_impossible
from hirem_spark.reports import charts
from hirem_spark.reports.html import notebook_table
from hirem_spark.storage.stored_methods import load_methods
from hirem_spark.storage.writing import write_whole
from hirem_spark.workflows.projecting import unjudged_tables
from hirem_spark.workflows.results import Results


def _find(path: str) -> Location:
    return locate(path, get_session)


def _checked_path(path: Any) -> str:
    text = as_path(path, "The model's path")
    if local := on_disk(text):
        refuse_impossible(local, "The model's path")
    return text


def _book_of(records: Results, max_development: int | None = None) -> Records:
    """The records behind a job's results. Their own `max_development` comes first."""
    if not isinstance(records, Results) or records._records is None:
        raise InputError(
            "Pass the result of hirem_spark.records(config, ...), which takes files or DataFrames."
        )
    book = records._records
    length = {"max_development": book.config.max_development or max_development}
    return replace(book, config=book.config.model_copy(update=length))


def _settings(book: Records, **keys: Any) -> ProjectionSettings:
    """The other settings, such as the tail's damping, are those of the records' configuration."""
    configured = book.config.projection.model_dump()
    return validate(ProjectionSettings, configured | {"claim_paths": 0} | keys)


def _hierarchical(method: ReservingMethod, history: Sequence[History]) -> HierarchicalMethod:
    if not isinstance(method, HierarchicalMethod):
        raise InputError(
            f"'{method.name}' has no layers to fit. List it under `models` and call "
            "hirem_spark.reserve."
        )
    method = copy(method)
    method.histories = list(history)
    return method


class HierarchicalModel:
    """A claim's development, period by period, through ordered layers.

    Its methods take the result of `hirem_spark.records` and run on that job's engine. They write
    and log nothing.

    Parameters
    ----------
    spec
        A preset's name, or a mapping with the keys of an entry under `models`.
    history
        Covariates of your own that sum up a claim's past.

    Examples
    --------
    >>> records = hs.records("reserve.yaml")
    >>> model = hs.HierarchicalModel("glm").fit(records)
    >>> model.project(records)["reserve"]
    """

    def __init__(
        self, spec: str | Mapping[str, Any] = "auto", *, history: Sequence[History] = ()
    ) -> None:
        if not isinstance(spec, str):
            spec = {"name": spec.get("preset", "model"), **spec}
        self._method = _hierarchical(method_of(validate(ModelSpec, spec)), history)

    @classmethod
    def _of(cls, method: ReservingMethod, history: Sequence[History] = ()) -> Self:
        model = cls.__new__(cls)
        model._method = _hierarchical(method, history)
        return model

    @classmethod
    def _among(cls, methods: Sequence[ReservingMethod]) -> dict[str, Self]:
        """Those of a job's methods that are hierarchical models, by name."""
        return {one.name: cls._of(one) for one in methods if isinstance(one, HierarchicalMethod)}

    @property
    def _fitted(self) -> FittedModel:
        return self._method.fitted

    def fit(self, records: Results) -> Self:
        """Fit the layers, and return the model.

        Parameters
        ----------
        records
            What `hirem_spark.records` returned.

        Examples
        --------
        >>> model = hs.HierarchicalModel("auto").fit(hs.records("reserve.yaml"))
        """
        (self._method,) = JudgedBook(_book_of(records)).fit([self._method])
        return self

    def project(
        self,
        records: Results,
        *,
        paths: int = 1000,
        seed: int = 1,
        parameter_uncertainty: bool = True,
    ) -> Results:
        """Project the claims: the tables `reserve`, `cash_flows`, `claim_reserves` and others.

        Parameters
        ----------
        records
            What `hirem_spark.records` returned, at the fit's date or whole periods later.
        paths
            How many futures to simulate.
        seed
            The same seed gives the same paths, on either engine.
        parameter_uncertainty
            Whether the paths draw their own parameters, or have process noise only.

        Examples
        --------
        >>> model.project(records, paths=200)["cash_flows"]
        """
        book = _book_of(records, self._fitted.max_development)
        settings = _settings(
            book, paths=paths, seed=seed, parameter_uncertainty=parameter_uncertainty
        )
        methods = [self._method]
        scope = replace(Scope.whole(book.config, book.calendar), settings=settings)
        projected = unjudged_tables(JudgedBook(book), methods, scope, book.config.valuation)
        idle = [no_effect("judgement", "only the jobs apply it")] if book.config.judgement else []
        notes = notes_table([*idle, *book.notes, *fit_notes(methods), *projected.notes])
        tables = projected.tables | {"notes": notes}
        return Results(tables, book.heading(), {self._method.name: self}, _methods=[*methods])

    def simulate(self, records: Results, *, paths: int = 1, seed: int = 1) -> Table:
        """Draw future records, with a row per path, claim and period.

        Parameters
        ----------
        records
            What `hirem_spark.records` returned.
        paths
            How many futures to draw.
        seed
            The same seed gives the same paths, on either engine.

        Examples
        --------
        >>> model.simulate(records, paths=2).groupby("path")["net_paid"].sum()
        """
        book = _book_of(records, self._fitted.max_development)
        count = validate(ProjectionSettings, {"paths": paths}).paths
        settings = _settings(book, claim_paths=count, seed=seed, ibnr=False)
        JudgedBook(book).refuse_other_amounts([self._method])
        scope = Scope(book.calendar, book.max_development, settings)
        return path_table([self._fitted], self._method.histories, book, scope)

    def summary(self, table: str = "layers") -> pd.DataFrame:
        """A table about the fit.

        Parameters
        ----------
        table
            `layers`, `coefficients`, `bias_factors`, `shift_weights`, `importances`,
            `partial_dependence`, `actual_expected`, `diagnostics` or `aggregate_test`.

        Examples
        --------
        >>> model.summary("coefficients").query("layer == 'size'")
        """
        tables = HierarchicalMethod.fit_tables([self._method])
        if table not in tables:
            raise InputError(f"A model has no table '{table}'. {suggest(table, tables)}")
        return tables[table]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one JSON file.

        Parameters
        ----------
        path
            A file's path, or its URI on one of Spark's file systems.

        Examples
        --------
        >>> model.save("model.json")
        """
        target = _find(_checked_path(path))
        if target.is_dir():
            raise InputError(f"{target} is a folder. Name a file, such as {target / 'model.json'}.")
        target.parent.mkdir(parents=True, exist_ok=True)
        write_whole(target, self._method.to_text().encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, history: Sequence[History] = ()) -> Self:
        """Read a fitted model.

        Parameters
        ----------
        path
            A model's file, or an MLflow URI such as `runs:/<run id>/auto`.
        history
            The rules that it was fitted with. They are code, which is never stored.

        Examples
        --------
        >>> model = hs.HierarchicalModel.load("results/models/auto.json")
        """
        methods = load_methods(_checked_path(path), Tracking(), _find)
        if len(methods) > 1:
            names = ", ".join(method.name for method in methods)
            raise InputError(f"{path} holds the models {names}. Name one file.")
        return cls._of(methods[0], history)

    def plot(self, segment: str | None = None) -> Any:
        """Draw each layer's partial dependence, as a matplotlib figure.

        Parameters
        ----------
        segment
            A segment's label. By default the first.

        Examples
        --------
        >>> model.plot().savefig("dependence.png")
        """
        segments = list(self._fitted.segments)
        rows = self.summary("partial_dependence")
        rows = rows[rows["segment"] == (segment or segments[0])]
        if rows.empty:
            raise InputError(
                f"There is no partial dependence to plot. The segments are {', '.join(segments)}."
            )
        name = self._method.name
        return charts.dependence(rows, charts.colours([name])[name])

    def __repr__(self) -> str:
        state = "not fitted"
        if self._method.is_fitted:
            state = f"fitted at {self._fitted.calendar.label}"
        return f"<HierarchicalModel '{self._method.name}', {state}>"

    def _repr_html_(self) -> str:
        layers = self.summary() if self._method.is_fitted else pd.DataFrame()
        return notebook_table(repr(self).strip("<>"), layers)
