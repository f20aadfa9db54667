"""What a job returns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Table
from hirem_spark.errors import InputError, suggest
from hirem_spark.methods.interface import ReservingMethod, leading
from hirem_spark.reports import charts, exhibits, review
from hirem_spark.reports.development import Development, development, measures
from hirem_spark.reports.formats import main_quantity
from hirem_spark.reports.html import notebook_table
from hirem_spark.reports.reserve import notebook_view
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.terminal import describe
from hirem_spark.reports.warnings import said
from hirem_spark.workflows.valuing import NAMES, ProjectedRun

# The table that a notebook shows: the first of these that the results have.
_MAIN_TABLES = ("backtest_summary", "study_summary", "layers", "data_checks")
# What fits on a screen.
_MOST_NOTES = 10


@dataclass(eq=False, repr=False)
class Results(Mapping[str, Table]):
    """A job's tables by name, as in `results["reserve"]`.

    On Spark, the tables with a row per claim are Spark DataFrames. All others are pandas
    DataFrames.

    Attributes
    ----------
    models
        The fitted `HierarchicalModel`s, by name.
    output
        The folder that the results were written to, as a path or a URI. None if there is none.
    run_id
        The MLflow run, if they were logged.
    failures
        What went wrong without stopping the job: a failed group, or logging to MLflow.

    Examples
    --------
    >>> results = hs.reserve("reserve.yaml")
    >>> list(results)
    >>> results["reserve"].query("quantity == 'outstanding'")
    """

    _tables: dict[str, Table]
    _heading: str
    models: dict[str, Any] = field(default_factory=dict)
    output: Path | str | None = None
    run_id: str | None = None
    failures: list[str] = field(default_factory=list)
    _records: Records | None = None
    _projected: ProjectedRun | None = None
    _methods: list[ReservingMethod] = field(default_factory=list)
    _has_report: bool = False
    # The model that the charts draw in grey.
    _benchmark: str | None = None

    def __getitem__(self, name: str) -> Table:
        if name not in self._tables:
            raise KeyError(f"There is no table '{name}'. {suggest(str(name), self._tables)}")
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def revalue(
        self,
        judgement: Mapping[str, Any] | None = None,
        valuation: Mapping[str, Any] | None = None,
    ) -> "Results":
        """Value the same projections again, without any fit. Nothing is written or logged.

        Parameters
        ----------
        judgement, valuation
            Each takes the place of that whole section of the configuration, and `{}` empties it.
            Entries that change what is fitted, and a treaty's retention, must stay as they were.

        Returns
        -------
        Results
            The tables that a full run would give. These results stay as they are.

        Examples
        --------
        >>> tail = {"factor": 1.05, "reason": "The market's benchmark."}
        >>> results.revalue(judgement={"tail_factor": tail})["judgement"]
        """
        if self._projected is None:
            raise InputError("These results have no projections. Use those of `reserve`.")
        projected = self._projected.under(judgement=judgement, valuation=valuation)
        projected.refuse_what_cannot_be_valued()
        unchanged = {name: table for name, table in self.items() if name not in NAMES}
        return replace(
            self,
            _tables=projected.tables() | unchanged,
            _projected=projected,
            _has_report=False,
            output=None,
            run_id=None,
            failures=[],
        )

    def _refuse_unknown_segment(self, segment: str) -> None:
        if "reserve" not in self:
            raise InputError("These results have no reserve. Use those of `reserve`.")
        segments = self["reserve"]["segment"].unique()
        if segment not in segments:
            raise InputError(f"There is no segment '{segment}'. {suggest(segment, segments)}")

    def selection_grid(self, segment: str = "all") -> pd.DataFrame:
        """Each method's ultimate by accident year, with the weights and the selected ultimate.

        Parameters
        ----------
        segment
            A segment's label, such as `line=motor`. By default the whole book.

        Examples
        --------
        >>> results.selection_grid("line=motor")
        """
        self._refuse_unknown_segment(segment)
        return review.selection_grid(self._subject, segment)

    def development(self, measure: str = "paid", segment: str = "all") -> Development:
        """The development exhibit: its `triangle`, `link_ratios`, `averages` and `factors`.

        Parameters
        ----------
        measure
            `paid` or `incurred`.
        segment
            A segment's label, such as `line=motor`. By default the whole book.

        Examples
        --------
        >>> results.development("incurred").factors
        """
        self._refuse_unknown_segment(segment)
        known = measures(self._subject)
        if measure not in known:
            raise InputError(f"There is no triangle '{measure}'. {suggest(measure, known)}")
        return development(self._subject, measure, segment)

    @property
    def _lead(self) -> str:
        return leading(self._methods).name if self._methods else ""

    @property
    def _subject(self) -> Subject:
        return Subject(self, self._lead, self._benchmark)

    def __repr__(self) -> str:
        output = self.output
        if output and self._has_report:
            output = f"{output} (start with report.html)"
        return describe(self._heading, self._tables, self._lead, output, self.run_id)

    def _main_table(self) -> pd.DataFrame:
        return next((self[name] for name in _MAIN_TABLES if name in self), pd.DataFrame())

    def _warnings(self) -> list[str]:
        """A backtest's or study's notes are by group, and too many to show."""
        notes = self.get("notes")
        if notes is None or notes.columns[0] != "segment":
            return self.failures
        shown = notes[notes["level"] != "info"].head(_MOST_NOTES)
        return [*self.failures, *said(shown)]

    def _repr_html_(self) -> str:
        if "reserve" in self:
            return notebook_view(self._subject, self._heading, self.failures)
        table = self._main_table()
        return notebook_table(self._heading, table, self._warnings(), list(self))

    def _plot_distribution(self) -> Any:
        return exhibits.distribution_chart(self._subject)

    def _plot_cash_flows(self) -> Any:
        return exhibits.cash_flows_chart(self._subject)

    def _plot_bridge(self) -> Any:
        subject = self._subject
        return charts.bridge(subject.whole_book("bridge", model=subject.model_in("bridge")))

    def _plot_movement(self) -> Any:
        return charts.bridge(exhibits.movement(self._subject))

    def _plot_errors(self) -> Any:
        if "study" in self:
            return charts.box_plots(
                self["study"], ["open_claims", "payments", "rbns"], self._benchmark
            )
        scores = self["backtest"].query("segment == 'all'")
        scores = scores[scores["quantity"] == main_quantity(scores)]
        return charts.errors_over_dates(scores, self._benchmark)

    def plot(self, what: str | None = None) -> Any:
        """Draw the results, as a matplotlib figure.

        Parameters
        ----------
        what
            For a reserve's outstanding: `distribution` (the default), `cash_flows`, `movement` or
            `bridge`. For a backtest or study: `errors`.

        Examples
        --------
        >>> results.plot("cash_flows").savefig("cash_flows.png")
        """
        plots: dict[str, Callable[[], Any]] = {}
        if "reserve" in self:
            plots["distribution"] = self._plot_distribution
            plots["cash_flows"] = self._plot_cash_flows
        if "movement" in self:
            plots["movement"] = self._plot_movement
        if "bridge" in self:
            plots["bridge"] = self._plot_bridge
        if "backtest" in self or "study" in self:
            plots["errors"] = self._plot_errors
        if not plots:
            raise InputError(f"These results have no plot '{what}'. Project them first.")
        if what and what not in plots:
            raise InputError(f"These results have no plot '{what}'. {suggest(what, plots)}")
        return plots[what or next(iter(plots))]()

    def _paid_cells(self, segment: str) -> pd.DataFrame:
        cells = self["triangles"]
        segments = cells["segment"].unique()
        if segment not in segments:
            raise InputError(f"There is no segment '{segment}'. {suggest(segment, segments)}")
        cells = cells[cells["segment"] == segment]
        if "cumulative_paid" in set(cells["measure"]):
            cells = cells[cells["measure"] == "cumulative_paid"]
        else:
            cells = cells[cells["measure"] == "paid"]
            cells = cells.assign(value=cells.groupby("rep_period")["value"].cumsum())
        is_dated = "period_end" in cells
        if not is_dated or not pd.to_datetime(cells["period_end"]).dt.is_month_end.all():
            raise InputError(
                "chainladder needs dated input and periods that end on month ends. "
                "Choose such an evaluation_date."
            )
        return cells

    def to_chainladder(self, segment: str = "all") -> Any:
        """The cumulative paid triangle by reporting period, as a `chainladder.Triangle`.

        Parameters
        ----------
        segment
            A segment's label, such as `line=motor`. By default the whole book.

        Examples
        --------
        >>> chainladder.MackChainladder().fit(results.to_chainladder())
        """
        try:
            import chainladder
        except ImportError:
            raise InputError(
                "This needs chainladder-python. Install the [chainladder] extra."
            ) from None
        cells = self._paid_cells(segment)
        assert self._records is not None
        period = pd.DateOffset(months=round(12 * self._records.calendar.years))
        day_after_origin = pd.to_datetime(cells["rep_period_end"]) + pd.Timedelta(days=1)
        columns = {
            "origin": day_after_origin - period,
            "valuation": pd.to_datetime(cells["period_end"]),
            "paid": cells["value"],
        }
        return chainladder.Triangle(
            pd.DataFrame(columns),
            origin="origin",
            development="valuation",
            columns="paid",
            cumulative=True,
            trailing=True,
        )
