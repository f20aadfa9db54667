"""The tables `movement` and `ultimate_changes`, for every model that both runs have."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.development.portfolio import Records
from hirem_spark.pipeline.movement.by_year import RunByYear
from hirem_spark.pipeline.movement.discount import DiscountLines
from hirem_spark.pipeline.movement.elapsed import Elapsed
from hirem_spark.pipeline.movement.previous import Previous
from hirem_spark.pipeline.movement.same_book import BookChange
from hirem_spark.results.projection import OUTSTANDING
from hirem_spark.results.tables import with_named_years

OPENING = "opening reserve"
CLOSING = "closing reserve"
_EXPECTED_LINE = "payments on earlier accidents"


@dataclass(frozen=True)
class Steps:
    """From today's figures back to the earlier run's, a kind of change at a time."""

    now: RunByYear
    old_judgement: RunByYear
    old_assumptions: RunByYear
    old_horizon: RunByYear
    then: RunByYear


@dataclass(frozen=True)
class _ByYear:
    """One segment's movement in one quantity of one model. Each is by accident year."""

    opening: np.ndarray
    paid_before: np.ndarray
    paid: np.ndarray
    experience: np.ndarray
    horizon: np.ndarray
    assumptions: np.ndarray
    judgement: np.ndarray
    closing: np.ndarray


def _flows(
    tables: Mapping[str, pd.DataFrame], segment: str, model: str, quantity: str
) -> np.ndarray:
    """Empty where the run has none of that quantity."""
    table = tables["outstanding_cash_flows" if quantity == OUTSTANDING else "cash_flows"]
    rows = table[(table["segment"] == segment) & (table["model"] == model)]
    if quantity == OUTSTANDING:
        rows = rows[rows["quantity"] == quantity]
    column = "total" if quantity == "total" else "estimate"
    return np.asarray(rows.sort_values("future_period")[column].dropna())


@dataclass(frozen=True)
class Movement:
    """`paid_then` and `paid_now` are by segment and accident year."""

    records: Records
    previous: Previous
    models: Sequence[str]
    steps: Steps
    elapsed: Elapsed
    paid_then: Mapping[str, np.ndarray]
    paid_now: Mapping[str, np.ndarray]
    change: BookChange

    def _followed(self, model: str) -> str | None:
        """The quantity with a horizon that every step has."""
        shared = set.intersection(*(run.quantities(model) for run in vars(self.steps).values()))
        return next((name for name in ("total", "rbns") if name in shared), None)

    def _quantity_then(self, model: str, quantity: str) -> str:
        """A run of the first release has no `outstanding`."""
        own = self.steps.then.quantities(model)
        return next(name for name in (quantity, "total", "rbns") if name in own)

    def _by_year(self, segment: str, model: str, quantity: str) -> _ByYear:
        steps = self.steps
        nothing = 0 * self.paid_now[segment]
        as_then = self._quantity_then(model, quantity)
        opening = nothing + steps.then.reserves(segment, model, as_then)
        closing = nothing + steps.now.reserves(segment, model, quantity)
        old_judgement = nothing + steps.old_judgement.reserves(segment, model, quantity)
        old_assumptions = nothing + steps.old_assumptions.reserves(segment, model, quantity)
        like_for_like = old_assumptions
        if as_then != OUTSTANDING:
            like_for_like = nothing + steps.old_horizon.reserves(segment, model, as_then)

        paid = self.paid_now[segment] - self.paid_then[segment]
        return _ByYear(
            opening=opening,
            paid_before=self.paid_then[segment],
            paid=paid,
            experience=like_for_like + paid - opening,
            horizon=old_assumptions - like_for_like,
            assumptions=old_judgement - old_assumptions,
            judgement=closing - old_judgement,
            closing=closing,
        )

    @cached_property
    def _is_prior(self) -> np.ndarray:
        """Marks the accident years that had ended by the earlier run."""
        years = self.records.accident_years
        count = len(next(iter(self.paid_now.values())))
        then = self.previous.calendar.end(self.previous.calendar.periods)
        return np.array([years.end(back) <= then for back in range(count)])

    def _lines(self, segment: str, moved: _ByYear, quantity: str) -> dict[str, float]:
        has_unreported = quantity != "rbns" and self.previous.config.projection.ibnr
        on_later = self.elapsed.paid_on_later["occurred" if has_unreported else "reported"]
        paid_on_later = on_later.get(segment, 0.0)
        is_removed = segment in self.change.removed
        removed = {"segments removed": -moved.opening.sum() * is_removed}
        experience = moved.experience * (not is_removed)
        return {
            OPENING: moved.opening.sum(),
            **(removed if self.change.removed else {}),
            _EXPECTED_LINE: paid_on_later - moved.paid.sum(),
            "payments on later accidents": -paid_on_later,
            "prior-year development": experience[self._is_prior].sum(),
            "current year's cost": experience[~self._is_prior].sum(),
            "horizon": moved.horizon.sum(),
            "assumptions": moved.assumptions.sum(),
            "judgement": moved.judgement.sum(),
            CLOSING: moved.closing.sum(),
        }

    def _flows_then(self, segment: str, model: str, quantity: str) -> np.ndarray:
        name = self.steps.then.name_of(model)
        return _flows(self.previous.tables, segment, name, self._quantity_then(model, quantity))

    def _discounted(self, segment: str, model: str, lines: dict[str, float]) -> dict[str, float]:
        rates = self.records.config.valuation.discounting
        assert rates is not None
        flows_then = self._flows_then(segment, model, OUTSTANDING)
        if not len(flows_then):
            reported = self._flows_then(segment, model, "rbns")
            flows_then = reported * lines[OPENING] / (reported.sum() or 1)
        discount = DiscountLines.of(
            (flows_then, _flows(self.steps.now.tables, segment, model, OUTSTANDING)),
            (self.previous.config.valuation.discounting, rates),
            self.records.calendar.years,
            self.elapsed.years,
        )
        return {line: amount for line, amount in lines.items() if line != CLOSING} | {
            OPENING: lines[OPENING] + discount.opening,
            "unwinding of discount": discount.unwinding,
            "change of discount rates": discount.change_of_rates,
            "discount on the other lines": discount.on_other_lines,
            CLOSING: lines[CLOSING] + discount.closing,
        }

    def _rows(self, segment: str, model: str) -> Iterator[dict[str, Any]]:
        for quantity in filter(None, (OUTSTANDING, self._followed(model))):
            lines = self._lines(segment, self._by_year(segment, model, quantity), quantity)
            bases = {"gross": lines}
            if quantity == OUTSTANDING and self.records.config.valuation.discounting:
                bases["gross_discounted"] = self._discounted(segment, model, lines)
            flows = self._flows_then(segment, model, quantity)
            is_due = len(flows) and segment not in self.change.removed
            expected = -self.elapsed.payments(flows) if is_due else np.nan
            for basis, amounts in bases.items():
                key = {"segment": segment, "model": model, "quantity": quantity, "basis": basis}
                for line, amount in amounts.items():
                    due = expected if line == _EXPECTED_LINE else np.nan
                    yield key | {"line": line, "amount": amount + 0.0, "expected": due}

    def _changes(self, segment: str, model: str) -> pd.DataFrame:
        moved = self._by_year(segment, model, OUTSTANDING)
        previous = moved.paid_before + moved.opening
        ultimate = moved.paid_before + moved.paid + moved.closing
        columns = {
            "segment": segment,
            "model": model,
            "accident_year": np.arange(len(ultimate)),
            "previous_ultimate": previous,
            "ultimate": ultimate,
            "change": ultimate - previous,
            "experience": moved.experience,
            "horizon": moved.horizon,
            "assumptions": moved.assumptions,
            "judgement": moved.judgement,
            "paid_since": moved.paid,
        }
        return pd.DataFrame(columns)[::-1]

    def tables(self) -> dict[str, pd.DataFrame]:
        owners = [(segment, model) for segment in self.paid_now for model in self.models]
        lines = pd.DataFrame([row for owner in owners for row in self._rows(*owner)])
        lines = _with_whole_book(lines, ["model", "quantity", "basis", "line"])
        kept = [owner for owner in owners if owner[0] not in self.change.removed]
        changes = pd.concat([self._changes(*owner) for owner in kept], ignore_index=True)
        changes = _with_whole_book(changes, ["model", "accident_year"])
        if self.change.is_divided_anew:
            lines = lines[lines["segment"] == "all"]
            changes = changes[changes["segment"] == "all"]
        changes = changes[(changes["previous_ultimate"] != 0) | (changes["ultimate"] != 0)]
        return {
            "movement": lines.assign(previous_date=self.previous.calendar.evaluation),
            "ultimate_changes": with_named_years(
                changes.reset_index(drop=True), self.records.accident_years
            ),
        }


def _with_whole_book(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    segments = table[table["segment"] != "all"]
    whole = table.drop(columns="segment").groupby(keys, sort=False, as_index=False).sum(min_count=1)
    return pd.concat([whole.assign(segment="all"), segments], ignore_index=True)[list(table)]
