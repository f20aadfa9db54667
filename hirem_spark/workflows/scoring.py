"""The tables and MLflow runs that a backtest and a study have in common."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import pandas as pd

from hirem_spark.config.idle import idle_settings
from hirem_spark.errors import Note, notes_table
from hirem_spark.reports.charts import benchmark_of
from hirem_spark.reports.formats import main_quantity
from hirem_spark.storage.mlflow_runs.entry import Entry, metric_key
from hirem_spark.storage.without_claims import masked_message, masked_table
from hirem_spark.workflows.evaluate import MODEL_TABLES, Evaluation
from hirem_spark.workflows.groups import GroupRunner
from hirem_spark.workflows.metrics import Metric, bias_factor_metrics, blend_metrics, key_of
from hirem_spark.workflows.publishing import Publication, publish
from hirem_spark.workflows.report_files import REPORT, WITHOUT_CLAIMS, needs_copies
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import Run

SHARED_TABLES = (*MODEL_TABLES, "mean_bias_factors", "mean_importances", "fits", "blend", "notes")
_SUMMARY = ("mean_error", "mean_absolute_error", "coverage")
# A range of no width holds an actual that differs from it only by the rounding of doubles.
_SLACK = 1e-9

# Makes a report's page from the tables, the heading, the failures and the benchmark's name.
Page = Callable[[dict[str, pd.DataFrame], str, Sequence[str], str | None], str]


@dataclass(frozen=True)
class Group:
    """One evaluation, with the columns that tell it from the others."""

    key: dict[str, str | int | date]
    evaluation: Evaluation

    def with_notes(self, notes: Sequence[Note]) -> "Group":
        """With these notes before its own."""
        if not notes:
            return self
        tables = dict(self.evaluation.tables)
        tables["notes"] = pd.concat([notes_table(notes), tables["notes"]], ignore_index=True)
        return replace(self, evaluation=replace(self.evaluation, tables=tables))

    def table(self, name: str) -> pd.DataFrame:
        """One of its tables, behind its key."""
        if name == "fits":
            table = pd.DataFrame(self.evaluation.models.items(), columns=["model", "stored_model"])
        else:
            table = self.evaluation.tables[name]
        return table.assign(**self.key)[[*self.key, *table.columns]]


def _stacked(groups: Sequence[Group], name: str) -> pd.DataFrame:
    tables = [group.table(name) for group in groups]
    # An empty table has no types, and would spoil those of the others.
    filled = [table for table in tables if len(table)]
    return pd.concat(filled or tables[:1], ignore_index=True)


def _mean_importances(importances: pd.DataFrame, layer: list[str]) -> pd.DataFrame:
    """A covariate that a fit left out counts as 0 there."""
    by_covariate = importances.groupby([*layer, "covariate"], sort=False, as_index=False)
    sums = by_covariate["importance"].sum()
    of_layer = sums.groupby(layer)["importance"].transform("sum")
    sums["importance"] *= 100 / of_layer.where(of_layer > 0, 1)
    return sums


def shared_tables(
    run: Run, groups: Sequence[Group], across: Sequence[str]
) -> dict[str, pd.DataFrame]:
    """Each group's tables under its key, and means over the groups that share `across`."""
    # The last group's notes speak for the job.
    groups = [*groups[:-1], groups[-1].with_notes(idle_settings(run.config, run.job))]
    tables = {name: _stacked(groups, name) for name in ("scores", *MODEL_TABLES, "notes")}
    layer = [*across, "segment", "model", "layer"]
    by_dev = tables["bias_factors"].groupby([*layer, "dev"], sort=False, as_index=False)
    tables["mean_bias_factors"] = by_dev["factor"].mean()
    tables["mean_importances"] = _mean_importances(tables["importances"], layer)
    tables["fits"] = _stacked(groups, "fits")
    if "blend" in groups[0].evaluation.tables:
        tables["blend"] = _stacked(groups, "blend")
    return tables


def summarise(scores: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Mean errors over the groups that have one, and how often the 90% range held."""
    error = scores["percentage_error"].astype(float)
    slack = _SLACK * scores["actual"].abs()
    held = scores["actual"].between(scores["q05"] - slack, scores["q95"] + slack)
    has_range = scores["q05"].notna()
    figures = scores[keys].assign(
        mean_error=error,
        mean_absolute_error=error.abs(),
        coverage=held.astype(float).where(has_range),
        cases=1,
    )
    how = dict.fromkeys(_SUMMARY, "mean") | {"cases": "sum"}
    return figures.groupby(keys, sort=False, as_index=False).agg(how)


def summary_metrics(summary: pd.DataFrame, prefix_column: str | None = None) -> Iterator[Metric]:
    """The summary as metrics, each behind its row's value of the column."""
    for row in summary.to_dict("records"):
        prefix = f"{metric_key(row[prefix_column])}/" if prefix_column else ""
        for figure in _SUMMARY:
            yield Metric(prefix + key_of(row, row["quantity"], figure), row[figure])


@dataclass(frozen=True)
class Figures:
    """The tables that child runs take their metrics from."""

    # With a column `step`.
    scores: pd.DataFrame
    summary: pd.DataFrame
    mean_bias_factors: pd.DataFrame
    # With a column `step`, if the job has a blend.
    blend: pd.DataFrame | None = None


def _rows_of(table: pd.DataFrame, key: Mapping[str, str]) -> pd.DataFrame:
    columns = list(key)
    matches = (table[columns] == list(key.values())).all(axis=1)
    return table[matches].drop(columns=columns)


def _score_metrics(scores: pd.DataFrame) -> Iterator[Metric]:
    main = main_quantity(scores)
    for row in scores.to_dict("records"):
        figures = ["percentage_error"]
        if row["quantity"] == main:
            figures += ["predicted", "actual"]
        for figure in figures:
            yield Metric(key_of(row, row["quantity"], figure), row[figure], row["step"])


def child_run(
    name: str, key: Mapping[str, str], figures: Figures, fits: Mapping[str, Evaluation]
) -> Entry:
    """The run of one method, whose rows have the `key`. It logs the method's fit in each of `fits`.

    Its metrics have the same names as its siblings', so that MLflow charts them together.
    """
    entry = Entry(name, dict(key))
    entry.metrics += summary_metrics(_rows_of(figures.summary, key))
    entry.metrics += bias_factor_metrics(_rows_of(figures.mean_bias_factors, key))
    entry.metrics += _score_metrics(_rows_of(figures.scores, key))
    if figures.blend is not None:
        entry.metrics += blend_metrics(_rows_of(figures.blend, key))
    for artifact, evaluation in fits.items():
        if text := evaluation.models.get(key["model"]):
            entry.models[artifact] = text
    return entry


def publish_scores(
    runner: GroupRunner,
    tables: dict[str, pd.DataFrame],
    heading: str,
    page: Page,
    publication: Publication,
) -> Results:
    """End a backtest or a study. Its checkpoints stay if a group failed, for the next run."""
    run = runner.run
    benchmark = benchmark_of(run.methods)
    results = Results(tables, heading, failures=runner.failures, _benchmark=benchmark)

    def write_report(folder: Path) -> None:
        text = page(tables, heading, results.failures, benchmark)
        (folder / REPORT).write_text(text, encoding="utf-8")
        if needs_copies(run.config):
            keys = run.config.model_dump(mode="json")
            masked = {name: masked_table(name, table, keys) for name, table in tables.items()}
            failures = [masked_message(failure) for failure in results.failures]
            text = page(masked, heading, failures, benchmark)
            (folder / WITHOUT_CLAIMS).mkdir()
            (folder / WITHOUT_CLAIMS / REPORT).write_text(text, encoding="utf-8")

    publish(run, results, replace(publication, report=write_report))
    if not results.failures:
        runner.checkpoints.clear()
    return results
