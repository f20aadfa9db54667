"""The model `selected`: for each accident year, another model's figure or an amount."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hirem_spark.config.judgement import Selection, entry_of_year
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.flows import Flows, cells_of
from hirem_spark.frames import in_proportion
from hirem_spark.projection import Projection

# What the table `selection` calls an amount that is selected, and the change by set claim reserves.
AMOUNT = "amount"
SET_CLAIMS = "claim_reserves"


class Share(NamedTuple):
    """One method's part in a weighted sum. Both are by accident year, counted back."""

    weight: np.ndarray
    outstanding: np.ndarray


def shares_of_blend(projection: Projection, years: int, has_set_claims: bool) -> dict[str, Share]:
    """The members' parts in a blend, and what the set claim reserves add to them."""
    shares = {
        name: Share(
            np.full(years, member.weight), member.within.by_year(years) + member.tail.by_year(years)
        )
        for name, member in projection.members.items()
    }
    if shares and has_set_claims:
        weighted = sum(np.nan_to_num(share.weight * share.outstanding) for share in shares.values())
        shares[SET_CLAIMS] = Share(np.ones(years), projection.payments.by_year(years) - weighted)
    return shares


@dataclass(frozen=True)
class Selector:
    """The entries of `select`, with the outstanding that they choose from."""

    entries: Sequence[Selection]
    # The model that takes the years which no entry names.
    lead: str
    # By segment and model: that of each accident year.
    outstanding: Mapping[str, Mapping[str, np.ndarray]]
    years: AccidentYears

    def _years_of(self, entry: Selection, segment: str) -> list[int]:
        """Those that the entry takes, counted back."""
        count = len(self.outstanding[segment][self.lead])
        return [
            year
            for year in range(count)
            if entry_of_year(self.entries, segment, self.years.name(year)) is entry
        ]

    def _amounts(self, entry: Selection) -> dict[str, dict[int, float]]:
        """Divide an amount among its segments and years, as the leading model divides its own."""
        assert entry.amount is not None
        places = [
            (segment, year)
            for segment in self.outstanding
            for year in self._years_of(entry, segment)
        ]
        sizes = np.array([self.outstanding[segment][self.lead][year] for segment, year in places])
        amounts: dict[str, dict[int, float]] = {segment: {} for segment in self.outstanding}
        for (segment, year), share in zip(
            places, in_proportion(sizes) if places else (), strict=True
        ):
            amounts[segment][year] = entry.amount * share
        return amounts

    def after(self, count: int) -> dict[str, dict[str, Share]]:
        """Each segment's shares, once so many of the entries have acted."""
        shares = {}
        for segment, by_model in self.outstanding.items():
            nothing = np.zeros(len(by_model[self.lead]))
            own = {
                model: Share(nothing + (model == self.lead), amounts)
                for model, amounts in by_model.items()
            }
            if any(entry.amount is not None for entry in self.entries):
                own[AMOUNT] = Share(nothing.copy(), nothing.copy())
            shares[segment] = own

        for entry in self.entries[:count]:
            amounts = self._amounts(entry) if entry.model is None else {}
            for segment, own in shares.items():
                years = self._years_of(entry, segment)
                own[self.lead].weight[years] = 0
                own[entry.model or AMOUNT].weight[years] = 1
                for year, amount in amounts.get(segment, {}).items():
                    own[AMOUNT].outstanding[year] = amount
        return shares

    @cached_property
    def shares(self) -> dict[str, dict[str, Share]]:
        return self.after(len(self.entries))

    def _of_amounts(self, segment: str, lead: Flows) -> Flows:
        """An amount keeps its year's timing and parts, or else takes the whole segment's timing."""
        amounts = self.shares[segment][AMOUNT].outstanding
        gross = self.outstanding[segment][self.lead]
        is_scaled = (gross > 0) & (amounts >= 0)
        factors = np.divide(amounts, gross, out=np.zeros(len(gross)), where=is_scaled)
        flows = lead.times(factors[lead.cells["year"]])

        # A net projection keeps the share of such an amount that it has of the gross in all years.
        kept = lead.expected / gross.sum() if gross.sum() else 1.0
        timing = in_proportion(np.append(lead.by_period(), 0))
        periods = np.flatnonzero(timing) + 1
        now = self.years.calendar.periods
        for year in np.flatnonzero(~is_scaled & (amounts != 0)).tolist():
            expected = kept * amounts[year] * timing[periods - 1]
            flows = flows.plus(Flows(cells_of(expected, now, periods, now, year=year)))
        return flows

    def projection(self, segment: str, by_model: Mapping[str, Projection]) -> Projection:
        """The selected payments, without a range. `by_model` may be gross or net."""
        lead = by_model[self.lead]
        pieces = []
        for method, share in self.shares[segment].items():
            if method == AMOUNT:
                flows = self._of_amounts(segment, Flows(lead.payments.cells))
            else:
                flows = Flows(by_model[method].payments.cells)
                flows = flows.times(share.weight[flows.cells["year"]])
            pieces.append(flows.cells[flows.cells["expected"] != 0])
        return Projection(Flows(np.concatenate(pieces)), lead.observed, quantities=())
