"""The `backtest` job: the moving window of the paper's section 4."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any

import pandas as pd

from hirem_spark.config.loading import ConfigLike
from hirem_spark.config.schema import Backtest, Config
from hirem_spark.development.building.aggregates import TriangleData
from hirem_spark.development.building.read import Data, read_input
from hirem_spark.engines.base import Engine, Key, Part, Parts, Table
from hirem_spark.engines.local import LocalEngine
from hirem_spark.errors import InputError
from hirem_spark.inputs.survey import Survey
from hirem_spark.inputs.values.days import day_number
from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.progress import step
from hirem_spark.reports.formats import evaluation_column
from hirem_spark.reports.scores import backtest_report
from hirem_spark.storage.mlflow_runs.entry import Entry
from hirem_spark.workflows import scoring
from hirem_spark.workflows.evaluate import (
    Evaluation,
    evaluate,
    evaluate_triangles,
    scored_scope,
    triangle_actuals,
)
from hirem_spark.workflows.groups import ClaimGroups, Evaluate, GroupRunner, Groups, Methods
from hirem_spark.workflows.publishing import Publication, Stage
from hirem_spark.workflows.report_files import REPORT
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import Call, Output, Run, by_source, start
from hirem_spark.workflows.stamps import progress_stamp
from hirem_spark.workflows.texts import pinned_yaml

_ENTRIES = ("backtest", "backtest_summary", *scoring.SHARED_TABLES, REPORT, "pinned.yaml")
# A task holds the whole input and one date's records, and must stay under 1 GB.
_SMALL_ROWS = 3_000_000
_SMALL_RECORDS = 1_500_000

Frames = dict[str, pd.DataFrame]


def _when(group: str) -> date | int:
    """A group is named for its evaluation date, or its period's number."""
    return int(group) if group.isdigit() else date.fromisoformat(group)


def _evaluate(data: Data, engine: Engine, group: str, methods: Methods) -> Evaluation:
    data = replace(data, engine=engine)
    assert data.config.backtest is not None
    calendar = data.calendar(_when(group))
    return evaluate(data, calendar, data.config.backtest.horizon, methods)


def _evaluator_in_task(config: Config, survey: Survey, frames: Frames) -> Evaluate:
    engine = LocalEngine()
    chunks = engine.send(((), name, frame) for name, frame in frames.items())
    return partial(_evaluate, Data(engine, config, chunks, survey))


def _copy_to(survey: Survey, tasks: Sequence[Key], _: Key, frames: Frames) -> Iterator[Part]:
    for name, frame in frames.items():
        conformed = survey.conform(name, frame)
        for task in tasks:
            yield task, name, conformed


class _Dates(ClaimGroups):
    """The evaluation dates. They are one family, since they are of one book."""

    # A task reads the book once for all of its dates.
    per_task = 6

    def __init__(self, data: Data, settings: Backtest) -> None:
        self.data = data
        self.families = {"all": [str(day) for day in settings.dates]}
        # A date before the first claim fails alone. Any other that cannot be scored stops the job.
        first_known = data.survey.arrivals.index[0]
        days = [
            day for day in settings.dates if isinstance(day, int) or day_number(day) >= first_known
        ]
        days = settings.dates if data.spec.records else days
        calendars = [data.calendar(day) for day in days]
        for calendar in calendars:
            scored_scope(data, calendar, settings.horizon)
        most_records = max(map(data.size, calendars), default=0)
        self.small = data.survey.rows <= _SMALL_ROWS and most_records <= _SMALL_RECORDS

    def evaluate(self, engine: Engine, group: str, methods: Methods) -> Evaluation:
        return _evaluate(self.data, engine, group, methods)

    def inputs(self, engine: Engine, tasks: Sequence[Key]) -> Parts:
        return engine.map(self.data.chunks, partial(_copy_to, self.data.survey, tasks))

    def in_task(self) -> Callable[[Frames], Evaluate]:
        return partial(_evaluator_in_task, self.data.config, self.data.survey)


class _Valuations(Groups):
    """The same where the input is triangles, which the driver works through."""

    def __init__(self, data: TriangleData, settings: Backtest) -> None:
        self.data = data
        self.horizon = settings.horizon
        self.families = {"all": [str(day) for day in settings.dates]}
        for day in settings.dates:
            triangle_actuals(data, data.calendar(day), settings.horizon)

    def evaluate(self, engine: Engine, group: str, methods: Methods) -> Evaluation:
        data = replace(self.data, engine=engine)
        return evaluate_triangles(data, data.calendar(_when(group)), self.horizon, methods)


def _tables(run: Run, done: dict[str, Evaluation]) -> Frames:
    groups = []
    for day, evaluation in done.items():
        when = _when(day)
        column = "evaluation_date" if isinstance(when, date) else "evaluation_period"
        groups.append(scoring.Group({column: when}, evaluation))
    shared = scoring.shared_tables(run, groups, across=[])
    scores = shared.pop("scores")
    summary = scoring.summarise(scores, ["segment", "model", "quantity"])
    return {"backtest": scores, "backtest_summary": summary} | shared


def _with_steps(table: pd.DataFrame) -> pd.DataFrame:
    """A metric's step is the days since the first date or, without dates, the periods."""
    evaluated = table[evaluation_column(table)]
    numbers = [day_number(when) if isinstance(when, date) else when for when in evaluated]
    return table.assign(step=[number - numbers[0] for number in numbers])


def _entry(methods: Methods, tables: Frames, evaluations: Sequence[Evaluation]) -> Entry:
    """The MLflow run, with a child per method."""
    summary = tables["backtest_summary"]
    blend = _with_steps(tables["blend"]) if "blend" in tables else None
    scores = _with_steps(tables["backtest"])
    figures = scoring.Figures(scores, summary, tables["mean_bias_factors"], blend)
    fits = {"first": evaluations[0], "last": evaluations[-1]}

    entry = Entry("backtest")
    entry.metrics += scoring.summary_metrics(summary[summary["segment"] == "all"])
    for method in methods:
        child = scoring.child_run(method.name, {"model": method.name}, figures, fits)
        entry.children.append(child)
    return entry


def _backtest(run: Run, settings: Backtest) -> Results:
    engine = run.engine
    groups: Groups
    with step("Reading the input"):
        if run.config.input and run.config.input.triangles:
            given = TriangleData.read(engine, run.config, run.frames)
            groups = _Valuations(given, settings)
            fingerprint = given.fingerprint
        else:
            data = read_input(engine, run.config, run.frames)
            groups = _Dates(data, settings)
            fingerprint = data.survey.fingerprint
    runner = GroupRunner(run, groups, run.checkpoints(progress_stamp(run.config, fingerprint)))
    done = runner.finish()

    tables = _tables(run, done)
    days = list(done)
    heading = f"Evaluation dates: {len(days)}, from {days[0]} to {days[-1]}."
    entry = _entry(run.methods, tables, list(done.values()))
    entry.tags["input.fingerprint"] = fingerprint
    first_fits = [done[days[0]].fitted(method) for method in run.methods]
    files = {"pinned.yaml": pinned_yaml(first_fits)}
    publication = Publication(entry, {run.job: Stage(_ENTRIES)}, files=files)
    return scoring.publish_scores(runner, tables, heading, backtest_report, publication)


def backtest(
    config: ConfigLike,
    *,
    output: Output = None,
    spark: Any = None,
    methods: Sequence[ReservingMethod] = (),
    claims: Table | None = None,
    payments: Table | None = None,
    case_reserves: Table | None = None,
    snapshots: Table | None = None,
    records: Table | None = None,
    triangles: Table | None = None,
    premium: Table | None = None,
) -> Results:
    """Reserve at each of `backtest.dates`, and compare with what was then paid.

    The first date selects and tunes, and every date refits. With an `output`, a run that was cut
    short goes on where it stopped, unless it has `methods` of your own.

    Parameters
    ----------
    config
        A YAML file, or a dict with the same keys. docs/reference/keys.md lists them.
    output
        A folder or URI for the results. Nothing is written unless it is given here or in
        `config`.
    spark
        The session to run on. By default the active one, or a new local one. `engine: local` in
        `config` runs without Spark.
    methods
        Methods of your own, such as a `TriangleMethod`, to run beside those under `models`.
    claims, payments, case_reserves, snapshots, records, triangles, premium
        pandas or Spark DataFrames, in place of the paths under `input`.

    Returns
    -------
    Results
        `backtest` has each date's predicted and actual figures, and `backtest_summary` the errors.

    Raises
    ------
    InputError
        If the input or the configuration is at fault. The message names the cause and the remedy.

    Examples
    --------
    >>> window = {"backtest": {"dates": ["2015-12-31", "2016-12-31"], "horizon": 2}}
    >>> results = hs.backtest(config | window, claims=book["claims"], payments=book["payments"])
    >>> results["backtest_summary"]
    """
    frames = by_source(claims, payments, case_reserves, snapshots, records, triangles, premium)
    call = Call(config, output, spark, frames, methods=methods)
    with start("backtest", call) as run:
        run.check_inputs()
        settings = run.config.backtest
        if settings is None:
            raise InputError(
                "Configuration: the backtest job needs backtest.dates, a list or {from, to, every}."
            )
        run.will_write(_ENTRIES)
        return _backtest(run, settings)
