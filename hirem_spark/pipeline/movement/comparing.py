"""Comparing a run with an earlier one."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hirem_spark.config.judgement import SELECTED, Judgement
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Table
from hirem_spark.errors import About, InputError, Note
from hirem_spark.methods.interface import ReservingMethod, leading
from hirem_spark.methods.registry import methods_of
from hirem_spark.pipeline.movement.as_then import Rerun
from hirem_spark.pipeline.movement.bridge import bridge_by_claims
from hirem_spark.pipeline.movement.by_year import RunByYear
from hirem_spark.pipeline.movement.carried import Carrier
from hirem_spark.pipeline.movement.elapsed import Elapsed
from hirem_spark.pipeline.movement.lines import Movement, Steps
from hirem_spark.pipeline.movement.previous import LedgerThen, Previous, ledger_then
from hirem_spark.pipeline.movement.same_book import BookChange
from hirem_spark.pipeline.project import ProjectionResults
from hirem_spark.results.projection import OUTSTANDING

TABLES = ("movement", "ultimate_changes", "bridge", "since_previous", "movers")


def _refuse_other_calendar(then: Calendar, now: Calendar) -> None:
    if not (then.dated and now.dated and then.period == now.period):
        raise InputError("`previous` needs dated input, and the same `period` in both runs.")
    if then.evaluation_day >= now.evaluation_day:
        raise InputError(
            f"The `previous` run is at {then.label}, which is not before {now.label}. "
            "Name an earlier run."
        )


def refuse_unlike(previous: Previous, records: Records, methods: Sequence[ReservingMethod]) -> None:
    """Stop unless the two runs can be compared."""
    _refuse_other_calendar(previous.calendar, records.calendar)
    if (previous.claim_states is not None) != records.has_claims:
        raise InputError("`previous` needs claims in both runs, or triangles in both.")
    if not {method.name for method in methods} & set(previous.models):
        raise InputError(
            "The `previous` run shares no model with this one; it has "
            f"{', '.join(previous.models)}. Add one to `models`."
        )


def _paid_by_year(ledger: LedgerThen, segments: Sequence[str], years: int) -> dict[str, np.ndarray]:
    paid = {segment: np.zeros(years) for segment in segments}
    for segment, rows in ledger.sums.groupby("segment"):
        year = rows["year_now"].clip(upper=years - 1).to_numpy()
        np.add.at(paid[segment], year, rows["paid"].to_numpy())
    return paid


def _steps(today: Rerun, previous: Previous, judgement: Judgement, then: RunByYear) -> Steps:
    old_judgement = today.with_judgement(judgement, previous.config)
    lead = then.lead if today.records.config.judgement.select else today.figures.lead
    old_assumptions = old_judgement.with_assumptions(previous.config, lead)
    horizon = previous.config.max_development or previous.calendar.periods
    old_horizon = old_assumptions.with_horizon(horizon)
    reruns = (today, old_judgement, old_assumptions, old_horizon)
    now, *earlier = (one.figures for one in reruns)
    return Steps(now, earlier[0], earlier[1], earlier[2], then)


def _notes(previous: Previous, records: Records) -> Iterator[Note]:
    yield Note(f"The movement is since {previous.calendar.label}.")
    then = previous.accident_years.end(0)
    now = records.accident_years
    if records.has_claims and now.end(now.back(then.year)) != then:
        yield Note(
            "The accident years of the two runs end on other days, so the earlier reserve is "
            "divided among today's by its open claims. Set accident_year_end in both.",
            "warning",
        )


def _other_headline(previous: Previous, lead_then: str, shown: str) -> Iterator[Note]:
    """`shown` is the model whose movement a reader sees first."""
    headline = SELECTED if SELECTED in previous.models else lead_then
    if shown in (SELECTED, headline):
        return
    rows = previous.tables["reserve"].set_index(["segment", "model", "quantity"])["estimate"]
    keys = [("all", headline, quantity) for quantity in (OUTSTANDING, "total", "rbns")]
    amount = next(rows[key] for key in keys if key in rows.index)
    yield Note(
        f"The movement is that of {shown}, so it does not start from the previous headline, which "
        f"was {amount:,.0f} by {headline}.",
        "warning",
        amount=amount,
    )


def compare(
    records: Records,
    previous: Previous,
    methods: Sequence[ReservingMethod],
    tables: Mapping[str, Table],
) -> ProjectionResults:
    """The tables of the movement. `tables` are this run's."""
    years = next(iter(records.accidents.values())).years
    ledger = ledger_then(previous, records)
    segments = sorted({*records.triangles, *ledger.sums["segment"]})
    paid_then = _paid_by_year(ledger, segments, years)
    paid_now = {segment: np.zeros(years) for segment in segments}
    paid_now |= {segment: one.paid for segment, one in records.accidents.items()}
    change = BookChange(records, ledger)
    paid_now |= {segment: paid_then[segment] for segment in change.removed}

    models = [SELECTED] * bool(records.config.judgement.select)
    models += [method.name for method in methods if method.name in previous.models]
    lead_then = leading(methods_of(previous.config.models)).name
    then = RunByYear.of_previous(previous, ledger, records.accident_years, years, lead_then)
    today = Rerun(records, methods, RunByYear.of_today(tables, records, leading(methods).name))
    carrier = Carrier(records, previous, then, change, paid_then, paid_now)
    judgement = carrier.judgement()
    notes = [*_notes(previous, records), *change.notes(previous.calendar), *carrier.notes()]
    lead = SELECTED if records.config.judgement.select else today.figures.lead
    notes += _other_headline(previous, lead_then, lead if lead in models else models[0])
    try:
        steps = _steps(today, previous, judgement, then)
    except InputError as error:
        steps = Steps(today.figures, today.figures, today.figures, today.figures, then)
        said = "The previous run's settings cannot be applied today, so any change in them is"
        notes.append(Note(f"{said} shown as experience. {error}", "warning", about=About.RESERVE))

    elapsed = Elapsed.of(previous.calendar, records)
    movement = Movement(records, previous, models, steps, elapsed, paid_then, paid_now, change)
    by_claims = bridge_by_claims(records, previous, methods, tables, judgement, elapsed)
    return ProjectionResults(movement.tables() | by_claims.tables, [*by_claims.notes, *notes])
