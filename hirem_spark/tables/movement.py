"""The tables of the movement since an earlier run. `bridge` and `movers` are its detail."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from hirem_spark.config.judgement import SELECTED
from hirem_spark.development.calendar import Calendar
from hirem_spark.engines.base import Table
from hirem_spark.errors import InputError, Note
from hirem_spark.frames import with_whole_book
from hirem_spark.inputs.values.days import DAYS_PER_YEAR
from hirem_spark.judgement.after_fit import BestEstimates
from hirem_spark.methods.interface import StoredMethod
from hirem_spark.methods.scope import Scope
from hirem_spark.projection import OUTSTANDING
from hirem_spark.tables.emergence import Emergence
from hirem_spark.tables.of_projections import Tables, claim_reserves
from hirem_spark.tables.ultimates import with_named_years
from hirem_spark.valuation.movement.claims import ClaimTables, claim_movements
from hirem_spark.valuation.movement.lines import (
    CHANGES,
    CLOSING,
    EXPERIENCE,
    OPENING,
    PAYMENTS,
    REMOVED,
    Movement,
)
from hirem_spark.valuation.movement.previous import Previous
from hirem_spark.valuation.movement.steps import Steps
from hirem_spark.valuation.step import Step

NAMES = (
    "movement",
    "ultimate_changes",
    "bridge",
    "since_previous",
    "movers",
    "emergence",
    "emergence_claims",
)


def _on_todays_periods(method: StoredMethod, calendar: Calendar) -> StoredMethod:
    """Take each of today's periods for the old period that it overlaps most."""
    then = method.fitted_on.calendar
    today = calendar.end(calendar.periods)
    years_since = (today - then.end(then.periods)).days / DAYS_PER_YEAR
    periods_since = round(years_since / then.years)
    return method.on_calendar(Calendar(today, then.period, then.periods + periods_since))


def _under_earlier_fits(steps: Steps, fits: list[StoredMethod]) -> Step:
    """Today's claims under the earlier run's fitted models, assumptions and judgement."""
    judgement = steps.carrier.judgement().model_copy(update={"select": []})
    keys = {"judgement": judgement, "max_development": fits[0].fitted_on.max_development}
    config = steps.old_settings.config.model_copy(
        update=keys | {"models": [fit.spec for fit in fits]}
    )
    moved = [_on_todays_periods(fit, steps.change.book.calendar) for fit in fits]
    basis = steps.today.reruns.of_earlier_fits(moved, config)
    estimates = BestEstimates.under(basis, judgement, Scope.whole(config, basis.calendar))
    return Step(config, estimates, steps.today.reruns)


@dataclass(frozen=True)
class _Bridge:
    """Splits the movement's experience by claims and refit."""

    movement: Movement
    # The gross lines of the movement [segment and model, line].
    lines: pd.DataFrame
    carried: Step
    # By segment and model, as `ClaimMovements` has them.
    sums: pd.DataFrame

    def _refits(self) -> pd.Series:
        """Today's fits less the earlier ones, on today's claims and the earlier settings."""
        steps = self.movement.steps
        rows = []
        for segment in steps.change.book.segments:
            for model in self.carried.estimates.models(segment):
                today, earlier = (
                    steps.like_for_like(step, segment, model).expected
                    for step in (steps.old_settings, self.carried)
                )
                rows.append((segment, model, today - earlier))
        table = with_whole_book(
            pd.DataFrame(rows, columns=["segment", "model", "refit"]), ["model"]
        )
        return table.set_index(["segment", "model"])["refit"]

    def _rows(self) -> Iterator[tuple[str, str, str, str, float]]:
        steps = self.movement.steps
        lead = steps.today.estimates.lead
        refits = self._refits()
        experience = self.lines[list(EXPERIENCE)].sum(axis=1)
        for (segment, model), lines in self.lines.iterrows():
            # A selection has no claim reserves of its own.
            by_claims = (segment, lead if model == SELECTED else model)
            if ("all", by_claims[1]) not in refits.index:
                continue
            known = self.sums["experience"].get(by_claims, 0.0)
            refit = refits.get(by_claims, 0.0)
            amounts = {
                **lines.filter([OPENING, REMOVED]),
                "payments": lines[list(PAYMENTS)].sum(),
                "experience on known claims": known,
                "new claims": experience[by_claims] - known - refit,
                "refit": refit,
            }
            if model == SELECTED:
                amounts["selection"] = experience[segment, model] - experience[by_claims]
            for line, amount in (amounts | dict(lines[[*CHANGES, CLOSING]])).items():
                yield segment, model, OUTSTANDING, line, amount

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            self._rows(), columns=["segment", "model", "quantity", "line", "amount"]
        )

    def since_previous(self) -> pd.DataFrame:
        """Actual against expected payments and settlements, on the claims that were known then."""
        elapsed = self.movement.elapsed
        flows = self.movement.steps.change.previous.tables["cash_flows"].sort_values(
            "future_period"
        )
        rows = []
        for (segment, model), moved in self.sums.iterrows():
            own = flows[(flows["segment"] == segment) & (flows["model"] == model)]
            settlements = elapsed.settlements(own["settlements"].to_numpy(), segment)
            rows.append(
                (
                    segment,
                    model,
                    "paid",
                    moved["paid"],
                    elapsed.payments(own["estimate"].to_numpy()),
                )
            )
            rows.append((segment, model, "settlements", moved["settled"], settlements))
        return pd.DataFrame(rows, columns=["segment", "model", "measure", "actual", "expected"])


def _by_claims(
    movement: Movement, lines: pd.DataFrame, reserves_now: Table, buckets: int
) -> Tables:
    steps = movement.steps
    change = steps.change
    previous = change.previous
    names = {method.name for method in steps.today.reruns.gross.methods if method.follows_claims}
    fits = [fit for fit in previous.methods if fit.name in names and fit.follows_claims]
    if not fits:
        return Tables({}, [])
    try:
        carried = _under_earlier_fits(steps, fits)
    except InputError as error:
        said = f"There is no `bridge`, since the previous fit cannot value today's claims. {error}"
        return Tables({}, [Note(said, "finding", code="no_bridge")])

    developer = carried.estimates.developer
    spreads = {
        segment: developer.spreads(segment, carried.estimates.models(segment))
        for segment in change.book.segments
    }
    by_claim = ClaimTables(
        states_then=previous.claim_states,
        states_now=change.claim_states,
        reserves_then=previous.claim_reserves,
        reserves_carried=claim_reserves(
            developer.basis.claims, spreads, change.book.calendar, change.engine
        ),
        reserves_now=reserves_now,
    )
    figure = "estimate" if previous.cut_at else OUTSTANDING
    sums, movers = claim_movements(
        by_claim, [fit.name for fit in fits], figure, change.engine, buckets
    )
    # The reserve of a segment that has gone has a line of its own.
    sums["experience"] = sums["experience"].mask(sums["segment"].isin(change.removed), 0)
    sums = with_whole_book(sums, ["model"]).set_index(["segment", "model"])

    owners = pd.MultiIndex.from_frame(lines[["segment", "model"]]).unique()
    gross = lines[lines["basis"] == "gross"].set_index(["segment", "model", "line"])["amount"]
    bridge = _Bridge(movement, gross.unstack().loc[owners], carried, sums)
    notes = []
    if missing := sums.loc["all", "missing"].iloc[0]:
        said = (
            f"This input lacks {missing:,.0f} of the previous run's claims, so their reserve is "
            "released. Check that the export is whole, and that no claim has a new id."
        )
        notes.append(Note(said, "warning", code="previous_claims_missing"))
    return Tables(
        {"bridge": bridge.table(), "since_previous": bridge.since_previous(), "movers": movers},
        notes,
    )


def movement_tables(steps: Steps, reserves_now: Table, buckets: int) -> Tables:
    """`reserves_now` is today's table `claim_reserves`, whose claims fill so many buckets."""
    movement = Movement(steps)
    lines, changes = movement.tables()
    by_claims = _by_claims(movement, lines, reserves_now, buckets)
    if treaty := steps.today.config.valuation.reinsurance:
        net_lines, _ = Movement(steps, treaty).tables()
        lines = pd.concat([lines, net_lines], ignore_index=True)
    emergence = Emergence(steps)
    tables = {"movement": lines, "ultimate_changes": with_named_years(changes, steps.change.years)}
    tables |= by_claims.tables | emergence.tables(buckets)
    return Tables(tables, [*by_claims.notes, *emergence.notes(), *steps.warnings()])


def _tail_and_excess(tables: Mapping[str, Table], model: str) -> tuple[float, float]:
    tail = tables["tail_basis"].query("segment == 'all' and model == @model")["estimate"]
    # The notes of release d018c2d have no codes.
    notes = tables["notes"].reindex(columns=["model", "code", "amount"])
    excess = notes.query("model == @model and code == 'large_claims_capped'")["amount"]
    return tail.sum(), excess.sum()


def parts_moved(previous: Previous, today: Mapping[str, Table], model: str) -> Iterator[Note]:
    """Say how the two parts of a reserve have moved that rest on the fewest claims."""
    if "tail_basis" not in previous.tables or model not in previous.models:
        return
    tail_then, excess_then = _tail_and_excess(previous.tables, model)
    tail, excess = _tail_and_excess(today, model)
    said = f"The tail has gone from {tail_then:z,.0f} to {tail:z,.0f}."
    if excess or excess_then:
        said += (
            f" The excess of large claims, some of which is in the tail, has gone from "
            f"{excess_then:z,.0f} to {excess:z,.0f}."
        )
    yield Note(said, model=model, code="parts_moved")
