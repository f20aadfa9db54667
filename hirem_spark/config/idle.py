"""Settings that are given but cannot act, as far as the configuration alone shows it.

They get a message and are not refused, since one configuration may serve several jobs.
"""

from collections.abc import Iterator
from pathlib import PurePosixPath

from pydantic import BaseModel

from hirem_spark.config.input import Input
from hirem_spark.config.schema import Config
from hirem_spark.config.simulation import Machine
from hirem_spark.config.source import Source
from hirem_spark.errors import Note

# The jobs that score models, and so use little of the valuation.
_SCORING_JOBS = ("backtest", "study")
_CHECKS_OF_ROWS = (
    "missing_values",
    "conflicting_claims",
    "several_currencies",
    "wrong_totals",
    "doubtful_amounts",
    "incomplete_periods",
    "no_open_claims",
)
_CHECKS_OF_CLAIMS = (
    *_CHECKS_OF_ROWS,
    "report_before_occurrence",
    "identical_payments",
    "payments_without_claim",
    "doubtful_dates",
    "doubtful_statuses",
)
# The checks that each kind of input goes through, by its key.
_CHECKS = {
    "claims": (
        *_CHECKS_OF_CLAIMS,
        "same_day_totals",
        "payments_before_report",
        "settlement_before_report",
    ),
    "snapshots": (
        *_CHECKS_OF_CLAIMS,
        "unknown_status",
        "valued_before_report",
        "missing_valuations",
        "reported_before_valuations",
        "absent_claims",
    ),
    "records": (*_CHECKS_OF_ROWS, "dev_numbering"),
    "triangles": ("incomplete_periods", "doubtful_amounts"),
}
# The parameters of the simulation machine that only one scenario has.
_SCENARIO_PARAMETERS = {
    "claim_mix": ("type_drift",),
    "extreme_event": ("event_year", "event_start", "event_days", "event_multiplier"),
    "settlement_change": ("change_date", "change_factor"),
}
_TEXT_FILES = (".csv", ".tsv", ".txt", ".gz")
_WORKBOOKS = (".xlsx", ".xlsm")


def changed_keys(section: BaseModel) -> list[str]:
    """The section's keys whose values are not their defaults."""
    changed = []
    for key, field in type(section).model_fields.items():
        if getattr(section, key) != field.get_default(call_default_factory=True):
            changed.append(key)
    return changed


def no_effect(key: str, reason: str, level: str = "warning") -> Note:
    """The message for a key that cannot act."""
    return Note(f"`{key}` has no effect: {reason}.", level, code="no_effect")


def idle_settings(config: Config, job: str) -> list[Note]:
    """Those that the job, the kind of input or the scenario leaves unused."""
    notes = list(_of_other_jobs(config, job))
    if config.input:
        notes += _of_input(config.input)
    if config.study and job == "study":
        notes += _of_machine("study", config.study.parameters, config.study.scenarios)
    return notes


def _of_other_jobs(config: Config, job: str) -> Iterator[Note]:
    changed = changed_keys(config)
    for section in _SCORING_JOBS:
        if section in changed and job != section:
            yield no_effect(section, f"it is for the `{section}` job", "info")
    if job == "backtest" and config.evaluation_date:
        yield no_effect("evaluation_date", "a backtest has `backtest.dates`", "info")
    if job == "backtest" and config.evaluation_period is not None:
        yield no_effect("evaluation_period", "a backtest has `backtest.dates`", "info")
    if job not in _SCORING_JOBS:
        return

    scored = ("reinsurance", "calendar_risk")
    unused = [f"valuation.{key}" for key in changed_keys(config.valuation) if key not in scored]
    unused += [key for key in changed if key in ("previous", "judgement")]
    for key in changed_keys(config.projection):
        if key in ("claim_paths", "model"):
            unused.append(f"projection.{key}")
    for key in unused:
        yield no_effect(key, f"a {job} only scores the gross, undiscounted totals of its own fits")
    if job == "study" and config.input and config.input.simulated:
        for key in changed_keys(config.input.simulated):
            yield no_effect(f"input.simulated.{key}", "a study takes its portfolios from `study`")


def _of_input(spec: Input) -> Iterator[Note]:
    kind = next((name for name in _CHECKS if name in spec.sources), "claims")
    for check in changed_keys(spec.checks):
        if check not in _CHECKS[kind]:
            yield no_effect(f"input.checks.{check}", "it is a check of another kind of input")
    for key in ("covariates", "categorical", "as_of"):
        if spec.triangles and key in changed_keys(spec):
            yield no_effect(f"input.{key}", "it is for claims, and the input is triangles")
    for name in sorted(set(spec.trusted_covariates) - set(spec.covariates)):
        yield no_effect("input.trusted_covariates", f"'{name}' is not under input.covariates")
    if spec.premium and spec.premium.amounts:
        yield no_effect("input.premium.amounts", "each row has one year's premium")
    for name, source in spec.sources.items():
        yield from _of_source(f"input.{name}", source)
    if spec.simulated:
        yield from _of_machine(
            "input.simulated", spec.simulated.parameters, [spec.simulated.scenario]
        )


def _of_source(place: str, source: Source) -> Iterator[Note]:
    """A folder, a glob or a file without a telling name may hold any format."""
    suffix = PurePosixPath(source.path or "").suffix.lower()
    if source.path and suffix not in (*_TEXT_FILES, *_WORKBOOKS, ".parquet"):
        return
    if source.sheet and suffix not in _WORKBOOKS:
        yield no_effect(f"{place}.sheet", "it is for a workbook")
    for key in ("encoding", "delimiter"):
        if getattr(source, key) and suffix not in _TEXT_FILES:
            yield no_effect(f"{place}.{key}", "it is for a text file")


def _of_machine(place: str, machine: Machine, scenarios: list) -> Iterator[Note]:
    changed = changed_keys(machine)
    for scenario, keys in _SCENARIO_PARAMETERS.items():
        for key in keys:
            if key in changed and scenario not in scenarios:
                yield no_effect(f"{place}.parameters.{key}", f"it is for the scenario {scenario}")
    if machine.event_start and "event_year" in changed:
        yield no_effect(f"{place}.parameters.event_year", "`event_start` is given")
