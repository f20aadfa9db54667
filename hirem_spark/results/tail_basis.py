"""The table `tail_basis`: how much of the outstanding is tail, and what that rests on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hirem_spark.errors import Note
from hirem_spark.results.estimates import Estimate
from hirem_spark.results.later import LaterPayments
from hirem_spark.results.later_sums import LaterSums
from hirem_spark.results.projection import OUTSTANDING, Projection
from hirem_spark.results.scope import Scope

# A tail that is more than this share of the outstanding gets a warning. A judgement.
_LARGE_SHARE = 0.2


def _after_observed(projection: Projection) -> list[LaterPayments]:
    return [one.after(one.basis.after_dev) for one in projection.later[OUTSTANDING]]


def whole_tail(projection: Projection, scope: Scope) -> Estimate:
    """All that is paid after the last observed period, within `max_development` or beyond it."""
    like = projection.quantities[OUTSTANDING].total
    tail = LaterSums(_after_observed(projection), scope, like).total
    if "tail" in projection.quantities:
        tail += projection.quantities["tail"].total
    return tail


@dataclass(frozen=True)
class TailBasis:
    """A row of the table. The tail is all that is paid after the last observed period."""

    basis: str
    after_dev: int
    estimate: float
    sd: float
    share: float
    open_claims: float
    case_reserves: float
    yearly_decay: float

    @classmethod
    def of(cls, projection: Projection, scope: Scope) -> "TailBasis":
        """For a projection that has its `outstanding`."""
        outstanding = projection.quantities[OUTSTANDING].total
        parts = _after_observed(projection)
        tail = whole_tail(projection, scope)
        bases = [one.basis for one in parts]
        sizes = [abs(one.expected.sum()) + 1e-9 for one in parts]
        return cls(
            basis="; ".join(dict.fromkeys(one.name for one in bases)),
            after_dev=max(one.after_dev for one in bases),
            estimate=tail.mean,
            sd=tail.sd,
            share=tail.mean / outstanding.mean if outstanding.mean else 0.0,
            open_claims=sum(one.open_claims for one in bases) or np.nan,
            case_reserves=sum(one.case_reserves for one in bases) or np.nan,
            yearly_decay=float(np.average([one.decay for one in bases], weights=sizes)),
        )

    def notes(self, projection: Projection, scope: Scope) -> Iterator[Note]:
        """A backtest has only a part of the outstanding to set the tail against."""
        if projection.segment != "all" or self.share <= _LARGE_SHARE or scope.later_horizon:
            return
        fewest = min(one.basis.after_dev for one in projection.later[OUTSTANDING])
        periods = f"{fewest} to {self.after_dev}" if fewest < self.after_dev else f"{fewest}"
        said = (
            f"{self.share:.0%} of the outstanding, {self.estimate:,.0f}, is paid after the "
            f"{periods} development periods that the model is fitted on. It rests on {self.basis}, "
            f"and has a standard error of {self.sd:,.0f}."
        )
        yield Note(said, "warning", model=projection.model, amount=self.estimate, code="large_tail")
