"""The model `selected`: for each accident year, a weighted mean of methods or an amount."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hirem_spark.config.judgement import Selection, entry_of_year
from hirem_spark.development.book import Book
from hirem_spark.errors import InputError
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


def with_members(models: Mapping[str, Projection]) -> dict[str, Projection]:
    """Add the members of any blend, but for those whose names are taken."""
    methods = dict(models)
    for model in models.values():
        for name, member in model.members.items():
            methods.setdefault(name, Projection(member.within, model.observed, (), member.tail))
    return methods


@dataclass(frozen=True)
class Selector:
    """The entries of `select`, with the outstanding that they choose from."""

    entries: Sequence[Selection]
    # The model that takes the years which no entry names.
    lead: str
    # By segment and method: that of each accident year.
    outstanding: Mapping[str, Mapping[str, np.ndarray]]
    # As it was given, with the paid and the premium.
    book: Book

    @cached_property
    def places(self) -> list[list[tuple[str, int]]]:
        """Give each entry the segments and the accident years, counted back, that it takes."""
        positions = {id(entry): position for position, entry in enumerate(self.entries)}
        places: list[list[tuple[str, int]]] = [[] for _ in self.entries]
        for segment in self.outstanding:
            own = [entry for entry in self.entries if entry.is_for(segment)]
            for year in range(self.book.years):
                if entry := entry_of_year(own, segment, self.book.accident_years.name(year)):
                    places[positions[id(entry)]].append((segment, year))
        return places

    def _amounts(self, entry: Selection, places: Sequence[tuple[str, int]]) -> np.ndarray:
        """Give each place its outstanding. A sum is divided as the leading model's is."""
        paid = np.array([self.book.accidents[segment].paid[year] for segment, year in places])
        if entry.loss_ratio is not None:
            premium = [self.book.by_year[segment]["premium"].iloc[year] for segment, year in places]
            return np.asarray(entry.loss_ratio * np.nan_to_num(premium) - paid)
        amount = entry.amount if entry.ultimate is None else entry.ultimate - paid.sum()
        sizes = np.array([self.outstanding[segment][self.lead][year] for segment, year in places])
        return np.asarray(amount * in_proportion(sizes))

    @cached_property
    def shares(self) -> dict[str, dict[str, Share]]:
        """Give each method's weight and outstanding in the selection, by segment."""
        years = self.book.years
        shares = {}
        for segment, by_method in self.outstanding.items():
            shares[segment] = {
                method: Share(np.full(years, float(method == self.lead)), amounts)
                for method, amounts in by_method.items()
            }
            if not all(entry.shares for entry in self.entries):
                shares[segment][AMOUNT] = Share(np.zeros(years), np.zeros(years))

        for entry, places in zip(self.entries, self.places, strict=True):
            for segment, year in places:
                shares[segment][self.lead].weight[year] = 0
                for method, weight in (entry.shares or {AMOUNT: 1.0}).items():
                    if method not in shares[segment]:
                        raise InputError(
                            f"Configuration, judgement.select: {method} has no figure for "
                            f"{segment}, since the blend left it out there. Select another method."
                        )
                    shares[segment][method].weight[year] = weight
            if places and not entry.shares:
                for (segment, year), amount in zip(
                    places, self._amounts(entry, places), strict=True
                ):
                    shares[segment][AMOUNT].outstanding[year] = amount
        return shares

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
        now = self.book.calendar.periods
        for year in np.flatnonzero(~is_scaled & (amounts != 0)).tolist():
            expected = kept * amounts[year] * timing[periods - 1]
            flows = flows.plus(Flows(cells_of(expected, now, periods, now, year=year)))
        return flows

    def projection(self, segment: str, by_model: Mapping[str, Projection]) -> Projection:
        """The selected payments, without a range. `by_model` may be gross or net."""
        lead = by_model[self.lead]
        pieces = []
        for method, share in self.shares[segment].items():
            if not share.weight.any():
                continue
            if method == AMOUNT:
                flows = self._of_amounts(segment, Flows(lead.payments.cells))
            else:
                flows = Flows(by_model[method].payments.cells)
                flows = flows.times(share.weight[flows.cells["year"]])
            pieces.append(flows.cells[flows.cells["expected"] != 0])
        return Projection(Flows(np.concatenate(pieces)), lead.observed, quantities=())
