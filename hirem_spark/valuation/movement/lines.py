"""The tables `movement` and `ultimate_changes`, for every model that both runs have."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.config.dates import day_in_year, months_between
from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.config.schema import CALENDAR_YEAR_END, Discounting
from hirem_spark.flows import Flows
from hirem_spark.frames import in_proportion, with_whole_book
from hirem_spark.projection import OUTSTANDING
from hirem_spark.valuation.discounting import present_values
from hirem_spark.valuation.movement.elapsed import Elapsed
from hirem_spark.valuation.movement.previous import Ledger
from hirem_spark.valuation.movement.steps import Steps

OPENING = "opening reserve"
REMOVED = "segments removed"
PAYMENTS = ("payments on earlier accidents", "payments on later accidents")
EXPERIENCE = ("prior-year development", "development of the current year", "current year's cost")
CHANGES = ("horizon", "assumptions", "judgement")
REINSURANCE = "change of reinsurance"
CLOSING = "closing reserve"


class _ByYear(NamedTuple):
    """One segment's movement under one model. Each is by accident year."""

    opening: np.ndarray
    paid_before: np.ndarray
    paid: np.ndarray
    experience: np.ndarray
    horizon: np.ndarray
    assumptions: np.ndarray
    judgement: np.ndarray
    reinsurance: np.ndarray
    closing: np.ndarray


def _later_shares(claims: pd.DataFrame, origin: str, origins: int) -> np.ndarray:
    """Each origin's share that has `occurred_since`: the mean of those by each weight it has."""
    shares = []
    for weight in ("open_cost", "case_reserve"):
        amounts = claims[weight].clip(lower=0)
        whole = np.bincount(claims[origin], amounts, origins + 1)
        later = np.bincount(claims[origin], amounts * claims["occurred_since"], origins + 1)
        shares.append(pd.Series(later) / pd.Series(whole))
    return np.asarray(pd.concat(shares, axis=1).mean(axis=1))


@dataclass(frozen=True)
class Movement:
    """The gross movement, or that net of today's `treaty`."""

    steps: Steps
    treaty: Reinsurance | None = None

    @property
    def basis(self) -> str:
        return "net" if self.treaty else "gross"

    @cached_property
    def _old_terms(self) -> Reinsurance | None:
        """All the lines but the change of reinsurance are on these."""
        return self.treaty and self.steps.old_terms(self.treaty)

    @cached_property
    def _ledgers(self) -> tuple[Ledger, Ledger]:
        """The earlier run's and today's."""
        change = self.steps.change
        if self._old_terms:
            return change.ledgers(change.years, self._old_terms)
        return change.then, change.now

    @cached_property
    def elapsed(self) -> Elapsed:
        return Elapsed.since(self.steps.change.previous.calendar, self.steps.change.book)

    @cached_property
    def segments(self) -> list[str]:
        """Those of either run."""
        change = self.steps.change
        return sorted({*change.book.segments, *change.then.sums["segment"]})

    def _today(self, segment: str, model: str, treaty: Reinsurance | None) -> np.ndarray:
        """Where the years differ, today's total is divided as the same claims are in those."""
        steps = self.steps
        by_year = steps.in_years_then.flows(segment, model, treaty).by_year(steps.year_count)
        total = steps.today.flows(segment, model, treaty).expected
        return np.asarray(by_year + (total - by_year.sum()) * in_proportion(by_year))

    def _by_year(self, segment: str, model: str) -> _ByYear:
        steps = self.steps
        change = steps.change
        years = steps.year_count
        opening = (steps.net_opening if self.treaty else steps.opening)(segment, model)
        paid_before, paid_now = (ledger.paid_by_year(segment, years) for ledger in self._ledgers)
        paid = paid_now - paid_before
        if segment in change.removed:
            paid = 0 * paid
        if segment not in change.book.segments:
            nothing = np.zeros(years)
            return _ByYear(opening, paid_before, paid, paid - opening, *[nothing] * 5)

        terms = self._old_terms
        closing = self._today(segment, model, self.treaty)
        on_old_terms = self._today(segment, model, terms)
        old_judgement, old_settings = (
            on_old_terms
            if step is steps.in_years_then and not steps.today.config.judgement.select
            else step.flows(segment, model, terms).by_year(years)
            for step in (steps.old_judgement, steps.old_settings)
        )
        like_for_like = old_settings
        if change.previous.cut_at:
            flows = steps.like_for_like(steps.old_settings, segment, model, terms)
            like_for_like = flows.by_year(years)
        return _ByYear(
            opening=opening,
            paid_before=paid_before,
            paid=paid,
            experience=like_for_like + paid - opening,
            horizon=old_settings - like_for_like,
            assumptions=old_judgement - old_settings,
            judgement=on_old_terms - old_judgement,
            reinsurance=closing - on_old_terms,
            closing=closing,
        )

    @cached_property
    def _running_then(self) -> tuple[int, bool]:
        """The oldest accident year not ended by the earlier run, and whether it had begun."""
        change = self.steps.change
        then = change.previous.calendar.end(change.previous.calendar.periods)
        years = range(self.steps.year_count)
        year = max(back for back in years if change.years.end(back) > then)
        return year, change.years.end(year + 1) < then

    def _claims_of_running_year(self, segment: str) -> pd.DataFrame:
        """Its cohorts. An unreported claim counts as an average open one."""
        steps = self.steps
        year, _ = self._running_then
        reported = steps.change.now.of_segment(segment)
        reported = reported[reported["year"] == year]
        expected = steps.old_settings.estimates.developer.segment(segment).unreported
        if expected is None:
            return reported
        expected = expected[expected["year"] == year]
        mean_case_reserve = reported["case_reserve"].sum() / max(reported["open"].sum(), 1)
        unreported = expected.assign(
            occurred_since=expected["day"] > steps.change.previous.calendar.evaluation_day,
            open_cost=expected["claims"],
            case_reserve=mean_case_reserve * expected["claims"],
        )
        return pd.concat([reported, unreported.astype({"occurred_since": int})])

    def _reserve_on_later_accidents(self, segment: str, flows: Flows) -> float:
        """Divide the running year's reserve as each origin's open and unreported claims are."""
        year, _ = self._running_then
        cells = flows.cells[flows.cells["year"] == year]
        claims = self._claims_of_running_year(segment)
        origins = int(cells["origin"].max(initial=0))
        by_accident = _later_shares(claims, "accident_period", origins)[cells["origin"]]
        by_report = _later_shares(claims, "rep_period", origins)[cells["origin"]]
        shares = np.where(cells["by_accident"], by_accident, by_report)
        # Where an origin has no such claims, it goes by all those of the year.
        of_year = claims["claims"] @ claims["occurred_since"] / max(claims["claims"].sum(), 1)
        return float(np.nan_to_num(shares, nan=of_year) @ cells["expected"])

    def _share_of_running_origin(self) -> float:
        """Of a yearly origin that both runs have: the share of its months that passed since."""
        change = self.steps.change
        then = change.previous.calendar.end(change.previous.calendar.periods)
        now = change.book.calendar.end(change.book.calendar.periods)
        year_end = change.years.year_end or CALENDAR_YEAR_END
        start = max(
            day for year in (now.year - 1, now.year) if (day := day_in_year(year_end, year)) < now
        )
        return min(months_between(then, now) / months_between(start, now), 1.0)

    def _new_exposure(self, segment: str, model: str, moved: _ByYear) -> float:
        """The ultimate of the accidents since the earlier run, on its settings."""
        change = self.steps.change
        year, had_begun = self._running_then
        of_new_years = moved.experience[:year].sum()
        is_yearly = not change.book.has_claims and change.book.calendar.period == "year"
        if is_yearly:
            had_begun = change.years.name(year) <= change.previous.accident_years.name(0)
        if not had_begun:
            return float(of_new_years + moved.experience[year])
        if is_yearly:
            ultimate = moved.paid_before[year] + moved.opening[year] + moved.experience[year]
            return float(of_new_years + ultimate * self._share_of_running_origin())
        if segment not in change.book.segments:
            return float(of_new_years)
        _, now = self._ledgers
        later = now.of_segment(segment)
        later = later[(later["year"] == year) & (later["occurred_since"] == 1)]
        flows = self.steps.like_for_like(self.steps.old_settings, segment, model, self._old_terms)
        return float(
            of_new_years + later["paid"].sum() + self._reserve_on_later_accidents(segment, flows)
        )

    def _lines(self, segment: str, model: str, moved: _ByYear) -> dict[str, float]:
        change = self.steps.change
        previous = change.previous
        lines = {OPENING: moved.opening.sum()}
        if change.removed:
            lines[REMOVED] = -lines[OPENING] if segment in change.removed else 0.0

        has_unreported = previous.config.projection.ibnr and previous.cut_at.get(model) != "rbns"
        _, now = self._ledgers
        claims = now.of_segment(segment)
        paid_on_later = (
            claims["paid"] @ claims["occurred_since" if has_unreported else "reported_since"]
        )
        lines |= zip(PAYMENTS, (paid_on_later - moved.paid.sum(), -paid_on_later), strict=True)

        year, _ = self._running_then
        new_exposure = self._new_exposure(segment, model, moved)
        experience = (
            moved.experience[year + 1 :].sum(),
            moved.experience[: year + 1].sum() - new_exposure,
            new_exposure,
        )
        lines |= zip(
            EXPERIENCE, (0.0, 0.0, 0.0) if segment in change.removed else experience, strict=True
        )
        lines |= {line: getattr(moved, line).sum() for line in CHANGES}
        if self._old_terms != self.treaty:
            lines[REINSURANCE] = moved.reinsurance.sum()
        return lines | {CLOSING: moved.closing.sum()}

    def _flows_then(self, segment: str, model: str, opening: float) -> np.ndarray:
        """The earlier net reserve is taken to have had the timing of the gross one."""
        flows = self.steps.flows_then(segment, model)
        return flows * opening / flows.sum() if self.treaty and flows.sum() else flows

    def _discounted(
        self, segment: str, model: str, lines: dict[str, float], rates: Discounting
    ) -> dict[str, float]:
        """The unwinding is that of the earlier run's cash flows, on its own curve."""
        steps = self.steps

        def discount(
            amounts: np.ndarray, curve: Discounting | None, years_on: float = 0.0
        ) -> float:
            terms = (np.arange(len(amounts)) + 0.5) * steps.change.book.calendar.years
            factors = present_values(curve, np.maximum(terms - years_on, 0)) if curve else 1.0
            return float(np.sum(amounts * (factors - 1)))

        flows_then = self._flows_then(segment, model, lines[OPENING])
        rates_then = steps.change.previous.config.valuation.discounting
        flows_now = np.zeros(0)
        if segment in steps.change.book.segments:
            flows_now = steps.today.flows(segment, model, self.treaty).by_period()
        opening = discount(flows_then, rates_then)
        closing = discount(flows_now, rates)
        unwinding = discount(flows_then, rates_then, self.elapsed.years) - opening
        change_of_rates = closing - discount(flows_now, rates_then)
        if self.treaty and (then := steps.valued_then(segment, model, "net_discounted")):
            opening = then - lines[OPENING]
        return {line: amount for line, amount in lines.items() if line != CLOSING} | {
            OPENING: lines[OPENING] + opening,
            "unwinding of discount": unwinding,
            "change of discount rates": change_of_rates,
            "discount on the other lines": closing - opening - unwinding - change_of_rates,
            CLOSING: lines[CLOSING] + closing,
        }

    def _rows(self, segment: str, model: str, moved: _ByYear) -> Iterator[dict[str, Any]]:
        undiscounted = self._lines(segment, model, moved)
        bases = {self.basis: undiscounted}
        if rates := self.steps.today.config.valuation.discounting:
            bases[f"{self.basis}_discounted"] = self._discounted(
                segment, model, undiscounted, rates
            )
        flows = self.steps.flows_then(segment, model)
        is_due = len(flows) and not self.treaty and segment not in self.steps.change.removed
        expected = -self.elapsed.payments(flows) if is_due else np.nan
        for basis, lines in bases.items():
            key = {"segment": segment, "model": model, "quantity": OUTSTANDING, "basis": basis}
            for line, amount in lines.items():
                # Adding zero turns -0.0 into 0.0.
                yield key | {
                    "line": line,
                    "amount": amount + 0.0,
                    "expected": expected if line == PAYMENTS[0] else np.nan,
                }

    @staticmethod
    def _changes(segment: str, model: str, moved: _ByYear) -> pd.DataFrame:
        previous = moved.paid_before + moved.opening
        ultimate = moved.paid_before + moved.paid + moved.closing
        columns = {
            "segment": segment,
            "model": model,
            "accident_year": np.arange(len(ultimate)),
            "previous_ultimate": previous,
            "ultimate": ultimate,
            "change": ultimate - previous,
            **{name: getattr(moved, name) for name in ("experience", *CHANGES)},
            "paid_since": moved.paid,
        }
        return pd.DataFrame(columns)[::-1]

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lines, and the changes in the ultimates by years back."""
        change = self.steps.change
        moved = {
            (segment, model): self._by_year(segment, model)
            for segment in self.segments
            for model in self.steps.models
        }
        lines = pd.DataFrame(
            [row for owner, by_year in moved.items() for row in self._rows(*owner, by_year)]
        )
        lines = with_whole_book(lines, ["model", "quantity", "basis", "line"])
        kept = [
            self._changes(*owner, by_year)
            for owner, by_year in moved.items()
            if owner[0] not in change.removed
        ]
        changes = with_whole_book(pd.concat(kept, ignore_index=True), ["model", "accident_year"])
        if change.is_divided_anew:
            lines = lines[lines["segment"] == "all"]
            changes = changes[changes["segment"] == "all"]
        changes = changes[(changes["previous_ultimate"] != 0) | (changes["ultimate"] != 0)]
        return lines.assign(previous_date=change.previous.calendar.evaluation), changes.reset_index(
            drop=True
        )
