"""Comparing a run with an earlier one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hirem_spark.config.judgement import SELECTED, Judgement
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
from hirem_spark.pipeline.movement.previous import LedgerThen, Previous
from hirem_spark.pipeline.movement.same_book import BookChange
from hirem_spark.pipeline.project import ProjectionResults
from hirem_spark.results.projection import OUTSTANDING

TABLES = ("movement", "ultimate_changes", "bridge", "since_previous", "movers")


def _paid_by_year(ledger: LedgerThen, segments: Sequence[str], years: int) -> dict[str, np.ndarray]:
    paid = {segment: np.zeros(years) for segment in segments}
    for segment, rows in ledger.sums.groupby("segment"):
        year = rows["year_now"].clip(upper=years - 1).to_numpy()
        np.add.at(paid[segment], year, rows["paid"].to_numpy())
    return paid


def _year_end_then(previous: Previous, records: Records) -> str | None:
    """Today's, if the years of both runs end on the same day. Given triangles have their own."""
    then = previous.accident_years.end(0)
    now = records.accident_years
    if not records.has_claims or now.end(now.back(then.year)) == then:
        return now.year_end
    return f"{then:%m-%d}"


def _in_years_of(previous: Previous, today: Rerun) -> tuple[RunByYear, Rerun]:
    """Today's figures by the earlier run's accident years, and the run to step back from.

    The earlier figures cannot be cut into other years, but today's claims can be projected again.
    """
    rerun = today.with_year_end(_year_end_then(previous, today.records))
    if rerun is today:
        return today.figures, today
    now = replace(today.figures, divided_as=rerun.figures)
    # Without a selection, the two differ only by the luck of their paths, which is no judgement.
    return now, rerun if today.records.config.judgement.select else replace(rerun, figures=now)


def _steps(
    now: RunByYear, start: Rerun, previous: Previous, judgement: Judgement, then: RunByYear
) -> Steps:
    old_judgement = start.with_judgement(judgement, previous.config)
    lead = then.lead if now.name_of(SELECTED) == SELECTED else now.lead
    old_assumptions = old_judgement.with_assumptions(previous.config, lead)
    horizon = previous.config.max_development or previous.calendar.periods
    old_horizon = old_assumptions.with_horizon(horizon)
    return Steps(now, old_judgement.figures, old_assumptions.figures, old_horizon.figures, then)


def _notes(previous: Previous, records: Records) -> Iterator[Note]:
    yield Note(f"The movement is since {previous.calendar.label}.", code="movement_since")
    year_end = _year_end_then(previous, records)
    if year_end != records.accident_years.year_end:
        yield Note(
            "The accident years of the two runs end on other days. The movement and the changes in "
            f"the ultimates are by the earlier run's years, which end on {year_end}.",
            "warning",
            code="previous_year_end",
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
        code="previous_headline",
    )


def compare(
    change: BookChange, methods: Sequence[ReservingMethod], tables: Mapping[str, Table]
) -> ProjectionResults:
    """The tables of the movement. `tables` are this run's."""
    given = change.records
    previous = change.previous
    today = Rerun(given, methods, RunByYear.of_today(tables, given, leading(methods).name))
    now, start = _in_years_of(previous, today)
    records = start.records
    if records is not given:
        # The lines are valued as today's run is, and the earlier claims are summed anew.
        year_end = {"accident_year_end": records.config.accident_year_end}
        records = replace(given, config=given.config.model_copy(update=year_end))
        change = BookChange(records, previous)

    ledger = change.ledger
    years = next(iter(records.accidents.values())).years
    segments = sorted({*records.triangles, *ledger.sums["segment"]})
    paid_then = _paid_by_year(ledger, segments, years)
    paid_now = {segment: np.zeros(years) for segment in segments}
    paid_now |= {segment: one.paid for segment, one in records.accidents.items()}
    paid_now |= {segment: paid_then[segment] for segment in change.removed}

    models = [SELECTED] * bool(records.config.judgement.select)
    models += [method.name for method in methods if method.name in previous.models]
    lead_then = leading(methods_of(previous.config.models)).name
    then = RunByYear.of_previous(previous, ledger, records.accident_years, years, lead_then)
    carrier = Carrier(records, previous, then, change, paid_then, paid_now)
    judgement = carrier.judgement()
    notes = [*_notes(previous, given), *change.notes(), *carrier.notes()]
    lead = SELECTED if records.config.judgement.select else now.lead
    notes += _other_headline(previous, lead_then, lead if lead in models else models[0])
    try:
        steps = _steps(now, start, previous, judgement, then)
    except InputError as error:
        steps = Steps(now, now, now, now, then)
        said = "The previous run's settings cannot be applied today, so any change in them is"
        notes.append(
            Note(
                f"{said} shown as experience. {error}",
                "warning",
                about=About.RESERVE,
                code="previous_settings_unusable",
            )
        )

    elapsed = Elapsed.of(previous.calendar, records)
    movement = Movement(records, previous, models, steps, elapsed, paid_then, paid_now, change)
    by_claims = bridge_by_claims(records, previous, methods, tables, judgement, elapsed)
    return ProjectionResults(movement.tables() | by_claims.tables, [*by_claims.notes, *notes])
