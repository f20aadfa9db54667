"""What a judgement does to the methods' projections: prices, the excess and set claim reserves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from hirem_spark.development.unreported.occurrences import Occurrences
from hirem_spark.engines.base import Parts
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.judgement.named_claims import SetClaim
from hirem_spark.methods.triangle.excess import Excess
from hirem_spark.pipeline.adjusting_claims import (
    ClaimChange,
    Reserve,
    changed_claims,
    named_rows,
    todays_claims,
)
from hirem_spark.results.additions import Additions, last_followed
from hirem_spark.results.by_year import YearSplit, expected_cells, in_proportion
from hirem_spark.results.inflating import inflated, inflated_payments
from hirem_spark.results.later import LaterPayments
from hirem_spark.results.outstanding import with_outstanding
from hirem_spark.results.projection import OUTSTANDING, OUTSTANDING_REPORTED, Projection
from hirem_spark.results.scope import Scope
from hirem_spark.results.whole_book import added_again


@dataclass(frozen=True)
class Adjusted:
    projections: list[Projection]
    claim_reserves: Parts | None


class Adjuster:
    """For the projections of one judged book."""

    def __init__(self, book: JudgedBook, scope: Scope, occurrences: Occurrences | None) -> None:
        self.book = book
        self.scope = scope
        self.occurrences = occurrences
        self._changes: dict[str, dict[str, ClaimChange]] = {}

    @cached_property
    def _excess(self) -> dict[str, Additions]:
        whole = self.book.excluded.records
        additions = {}
        for segment, sums in self.book.large_claims.items():
            excess = Excess(
                segment, whole.run_offs[segment], self.book.to_project.run_offs[segment], sums
            )
            unreported = self.occurrences.expected_reports(segment) if self.occurrences else None
            own = excess.additions(self.book.given.accidents[segment].shares, unreported)
            if prices := self.book.prices.get(segment):
                own = Additions(
                    [inflated_payments(one, prices) for one in own.reported],
                    [inflated_payments(one, prices) for one in own.unreported],
                )
            additions[segment] = own
        return additions

    def _restored(self, projection: Projection) -> Projection:
        """At the prices of its payments, and with the excess."""
        segment = projection.segment
        change = ClaimChange()
        self._changes.setdefault(projection.model, {})[segment] = change
        if prices := self.book.prices.get(segment):
            split = YearSplit.of(self.book.given, self.occurrences, segment)
            at_base = projection
            projection = inflated(at_base, prices, split, self.scope)
            if self.book.given.has_claims:
                change.factors = Reserve.on_reported(projection).over(Reserve.on_reported(at_base))
        if excess := self._excess.get(segment):
            last = last_followed(projection, self.scope)
            (reported,) = excess.reported
            change.excess_within = reported.expected[:, :last].sum(axis=1)
            change.excess_later = reported.expected[:, last:].sum(axis=1)
            projection = excess.added_to(projection, self.scope)
        return projection

    def _claim_reserves(self, parts: Parts) -> Parts:
        """With the changes so far."""
        book = self.book
        whole = book.excluded.records
        engine = whole.engine
        states = partial(todays_claims, book.restatement.thresholds, whole.calendar.periods)
        both = engine.union([parts, engine.map(whole.parts, states)])
        changes = {
            model: {segment: replace(one, set_to=dict(one.set_to)) for segment, one in own.items()}
            for model, own in self._changes.items()
        }
        task = partial(changed_claims, changes, book.large_claims)
        return engine.group(both, task, whole.buckets * len(whole.triangles))

    def _setting(self, projection: Projection, claim: SetClaim, old: Reserve) -> LaterPayments:
        """The change is paid as the claim's reporting period is."""
        scope = self.scope
        last = last_followed(projection, scope)
        first = scope.calendar.periods + 1 - claim.rep_period
        periods = with_outstanding(projection, scope).cash_flows[OUTSTANDING_REPORTED].periods
        cells = expected_cells(projection, OUTSTANDING_REPORTED, scope, max(periods, last))
        timing = cells[claim.rep_period - 1]
        followed = max(last - first, 0)

        outstanding = old.within + old.later
        share = old.within / outstanding if 0 <= old.within <= outstanding > 0 else 1.0
        within = claim.amount * share * (followed > 0)
        new = Reserve(within, claim.amount - within)
        self._changes[projection.model][claim.segment].set_to[claim.claim_id] = new

        expected = np.zeros((scope.calendar.periods, first + len(timing) + 1))
        row = expected[claim.rep_period - 1]
        # A claim that is past the periods followed may still have had a share in them.
        within_change = new.within - old.within
        if followed:
            row[first:last] = within_change * in_proportion(timing[:followed])
        later_change = new.later - old.later + within_change * (not followed)
        row[first + followed :] = later_change * in_proportion(np.append(timing[followed:], 0))

        years = self.book.given.accidents[claim.segment].years
        shares = np.tile(np.eye(years)[claim.years_back], (len(expected), 1))
        basis = replace(projection.later[OUTSTANDING][0].basis, open_claims=0, case_reserves=0)
        return LaterPayments.of(expected, claim.claim_id, basis, 0.0, 0.0, shares)

    def _with_set_claims(self, projection: Projection, named: pd.DataFrame) -> Projection:
        """A method without claim reserves does not know what it has for them."""
        own = named[(named["model"] == projection.model) & (named["segment"] == projection.segment)]
        reserves = {
            row.claim_id: Reserve(row.estimate, row.outstanding - row.estimate)
            for row in own.itertuples()
        }
        changes = []
        for claim in self.book.set_claims:
            if claim.segment == projection.segment and claim.claim_id in reserves:
                changes.append(self._setting(projection, claim, reserves[claim.claim_id]))
        return Additions(changes, []).added_to(projection, self.scope) if changes else projection

    def adjust(self, projections: Sequence[Projection], claim_reserves: Parts | None) -> Adjusted:
        """`projections` has each method's segments and whole book."""
        book = self.book
        if not book.changes_projections:
            return Adjusted(list(projections), claim_reserves)
        segments = [
            self._restored(one) for one in projections if one.segment in book.given.triangles
        ]

        if book.set_claims and claim_reserves is not None:
            engine = book.given.engine
            task = partial(named_rows, {claim.claim_id for claim in book.set_claims})
            named = engine.collect(engine.map(self._claim_reserves(claim_reserves), task))["named"]
            segments = [self._with_set_claims(one, named) for one in segments]

        adjusted = []
        for model in self._changes:
            whole = [one for one in projections if one.segment not in book.given.triangles]
            adjusted += added_again([one for one in (*segments, *whole) if one.model == model])
        if claim_reserves is not None:
            claim_reserves = self._claim_reserves(claim_reserves)
        return Adjusted(adjusted, claim_reserves)
