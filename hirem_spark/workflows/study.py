"""The `study` job: scenarios x portfolios x models, as in the paper's section 5."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.input import Input
from hirem_spark.config.loading import ConfigLike
from hirem_spark.config.schema import Config, Study
from hirem_spark.config.simulation import Simulated
from hirem_spark.development.building.read import read_input
from hirem_spark.engines.base import Engine, Key, Parts
from hirem_spark.errors import InputError
from hirem_spark.frames import pack
from hirem_spark.inputs.simulation import event_start
from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.reports.scores import study_report
from hirem_spark.storage.mlflow_runs.entry import Entry
from hirem_spark.workflows import scoring
from hirem_spark.workflows.evaluate import Evaluation, evaluate
from hirem_spark.workflows.groups import ClaimGroups, Evaluate, GroupRunner, Methods
from hirem_spark.workflows.publishing import Publication, Stage
from hirem_spark.workflows.report_files import REPORT
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import Call, Output, Run, start
from hirem_spark.workflows.stamps import progress_stamp
from hirem_spark.workflows.texts import pinned_yaml

_ENTRIES = ("study", "study_summary", *scoring.SHARED_TABLES, REPORT, "pinned")
# A task holds a portfolio of this many claims in under 1 GB.
_SMALL_CLAIMS = 400_000
# The machine simulates the whole run-off, so its data are complete at any horizon.
_LAST_DATE = "2199-12-31"

Frames = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class _Portfolio:
    """One of a scenario's portfolios, numbered from 1."""

    scenario: Any
    number: int

    @classmethod
    def named(cls, group: str) -> "_Portfolio":
        scenario, _, number = group.split()
        return cls(scenario, int(number))

    def __str__(self) -> str:
        return f"{self.scenario} portfolio {self.number}"

    def simulated(self, study: Study) -> Simulated:
        entropy = [study.seed, zlib.crc32(self.scenario.encode()), self.number]
        (seed,) = np.random.SeedSequence(entropy).generate_state(1)
        return Simulated(
            scenario=self.scenario, claims=study.claims, seed=int(seed), parameters=study.parameters
        )


def _evaluate(config: Config, engine: Engine, group: str, methods: Methods) -> Evaluation:
    assert config.study is not None
    simulated = _Portfolio.named(group).simulated(config.study)
    given = config.input.model_dump(exclude_unset=True) if config.input else {}
    spec = Input.model_validate(given | {"simulated": simulated, "as_of": _LAST_DATE})
    # Each portfolio gets paths of its own. Its seed has 32 bits.
    seed = config.projection.seed * 2**32 + simulated.seed
    projection = config.projection.model_copy(update={"seed": seed})
    data = read_input(engine, config.model_copy(update={"input": spec, "projection": projection}))
    return evaluate(data, data.calendar(), None, methods)


def _evaluator_in_task(config: Config, _: Frames) -> Evaluate:
    return partial(_evaluate, config)


class _Portfolios(ClaimGroups):
    """The portfolios, with a family per scenario."""

    # Portfolios share nothing, so small tasks keep the cores evenly busy.
    per_task = 2
    unit = "portfolios"

    def __init__(self, config: Config, study: Study) -> None:
        self.config = config
        self.small = study.claims <= _SMALL_CLAIMS
        numbers = range(1, study.portfolios + 1)
        self.families = {}
        for scenario in study.scenarios:
            self.families[scenario] = [str(_Portfolio(scenario, number)) for number in numbers]

    def evaluate(self, engine: Engine, group: str, methods: Methods) -> Evaluation:
        return _evaluate(self.config, engine, group, methods)

    def inputs(self, engine: Engine, tasks: Sequence[Key]) -> Parts:
        return engine.send((task, "groups", pack(task)) for task in tasks)

    def in_task(self) -> Callable[[Frames], Evaluate]:
        return partial(_evaluator_in_task, self.config)


def _scores(settings: Study, scores: pd.DataFrame) -> pd.DataFrame:
    """With what it takes to simulate a portfolio again, and to plot errors by the event's start."""
    scores = scores[scores["segment"] == "all"].drop(columns="segment").reset_index(drop=True)
    of_rows = list(map(_Portfolio, scores["scenario"], scores["portfolio"]))
    simulated = {portfolio: portfolio.simulated(settings) for portfolio in set(of_rows)}
    starts = {portfolio: event_start(spec) for portfolio, spec in simulated.items()}
    scores["event_start"] = pd.Series([starts[portfolio] for portfolio in of_rows], dtype=object)
    scores["seed"] = [simulated[portfolio].seed for portfolio in of_rows]
    return scores


def _tables(run: Run, settings: Study, done: dict[_Portfolio, Evaluation]) -> Frames:
    groups = []
    for portfolio, evaluation in done.items():
        key = {"scenario": portfolio.scenario, "portfolio": portfolio.number}
        groups.append(scoring.Group(key, evaluation))
    shared = scoring.shared_tables(run, groups, across=["scenario"])
    scores = _scores(settings, shared.pop("scores"))
    summary = scoring.summarise(scores, ["scenario", "model", "quantity"])
    return {"study": scores, "study_summary": summary} | shared


def _entry(methods: Methods, tables: Frames, firsts: dict[str, Evaluation]) -> Entry:
    """The MLflow run, with a child per scenario and method. A metric's step is the portfolio."""
    scores = tables["study"]
    summary = tables["study_summary"]
    stepped = scores.assign(step=scores["portfolio"])
    blend = tables["blend"].assign(step=tables["blend"]["portfolio"]) if "blend" in tables else None
    figures = scoring.Figures(stepped, summary, tables["mean_bias_factors"], blend)

    entry = Entry("study")
    entry.metrics += scoring.summary_metrics(summary, "scenario")
    for scenario, first in firsts.items():
        for method in methods:
            key = {"scenario": scenario, "model": method.name}
            child = scoring.child_run(f"{scenario} {method.name}", key, figures, {"first": first})
            entry.children.append(child)
    return entry


def _study(run: Run, settings: Study) -> Results:
    stamp = progress_stamp(run.config, fingerprint="")
    checkpoints = run.checkpoints(stamp)
    runner = GroupRunner(run, _Portfolios(run.config, settings), checkpoints)
    done = {_Portfolio.named(group): one for group, one in runner.finish().items()}

    tables = _tables(run, settings, done)
    heading = f"Portfolios: {len(done)}, of {settings.claims:,} claims each."
    firsts: dict[str, Evaluation] = {}
    for portfolio, evaluation in done.items():
        firsts.setdefault(portfolio.scenario, evaluation)
    files = {}
    for scenario, first in firsts.items():
        fits = [first.fitted(method) for method in run.methods]
        files[f"pinned/{scenario}.yaml"] = pinned_yaml(fits)
    entry = _entry(run.methods, tables, firsts)
    entry.tags["input.fingerprint"] = stamp
    publication = Publication(entry, {run.job: Stage(_ENTRIES)}, files=files)
    return scoring.publish_scores(runner, tables, heading, study_report, publication)


def study(
    config: ConfigLike,
    *,
    output: Output = None,
    spark: Any = None,
    methods: Sequence[ReservingMethod] = (),
) -> Results:
    """Simulate many portfolios per scenario, and score every model on each.

    Each scenario's first portfolio selects and tunes. With an `output`, a run that was cut short
    goes on where it stopped, unless it has `methods` of your own.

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

    Returns
    -------
    Results
        `study` has each portfolio's predicted and actual figures, and `study_summary` the errors.

    Raises
    ------
    InputError
        If the input or the configuration is at fault. The message names the cause and the remedy.

    Examples
    --------
    >>> small = {"scenarios": ["baseline"], "portfolios": 2, "claims": 2000}
    >>> hs.study({"study": small, "engine": "local"})["study_summary"]
    """
    call = Call(config, output, spark, methods=methods)
    with start("study", call) as run:
        settings = run.config.study
        if settings is None:
            raise InputError("Configuration: the study job needs `study`. See conf/study.yaml.")
        if run.config.input and not run.config.input.simulated:
            raise InputError(
                "A study simulates its own portfolios. Remove `input`, or run `backtest` on it."
            )
        run.will_write(_ENTRIES)
        return _study(run, settings)
