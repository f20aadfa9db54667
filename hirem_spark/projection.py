"""What a reserving method returns. Every table of results is made from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hirem_spark.errors import Note
from hirem_spark.estimates import Estimates
from hirem_spark.flows import Flows, no_flows

# All that will ever be paid: on reported claims, and on unreported ones too where they are known.
OUTSTANDING_REPORTED = "outstanding_reported"
OUTSTANDING = "outstanding"
# How a `TailBasis` names a tail that the actuary has set.
CHOSEN_FACTOR = "a chosen factor"
_TRACE = 1e-9


@dataclass(frozen=True)
class TailBasis:
    """What a tail rests on."""

    name: str
    # The yearly factor by which its payments fall.
    decay: float
    # What is expected to be left when it starts, where it reads them.
    open_claims: float = 0.0
    case_reserves: float = 0.0

    @classmethod
    def of_sum(cls, parts: Sequence[tuple[float, "TailBasis | None", float]]) -> "TailBasis":
        """Describe a weighted sum of tails. Each part is a weight, a basis and a tail's amount."""
        known = [(weight, basis, abs(amount)) for weight, basis, amount in parts if basis]
        # Tails of nothing still say what they would rest on.
        sizes = [weight * amount + _TRACE for weight, _, amount in known]
        names = [name for _, basis, _ in known for name in basis.name.split("; ")]
        return cls(
            name="; ".join(dict.fromkeys(names)),
            decay=float(np.average([basis.decay for _, basis, _ in known], weights=sizes)),
            open_claims=sum(weight * basis.open_claims for weight, basis, _ in known),
            case_reserves=sum(weight * basis.case_reserves for weight, basis, _ in known),
        )


@dataclass(frozen=True)
class Member:
    """One member's part in a blend."""

    weight: float
    # Its payments before the tail and in it, without a range.
    within: Flows
    tail: Flows
    # Its `rbns` or, for given triangles, its `total`, with its own range. What is added later is
    # not cut at `max_development`.
    followed: Flows


@dataclass(frozen=True)
class Projection:
    """One method's view of one segment's future, to ultimate and by accident year.

    A method of your own makes it with `Segment.projection`.

    Attributes
    ----------
    within, tail
        The payments through the last development period that is `observed`, and after it.
    quantities
        Those of `rbns`, `ibnr`, `total` and `tail` that the method can tell. They are slices of
        the payments, which stop at `max_development`.
    notes
        What a reader must know before trusting it.

    Examples
    --------
    >>> reserve = projection.payments.total()
    >>> reserve.mean, reserve.sd, reserve.quantiles([0.05, 0.95])
    """

    within: Flows
    observed: int
    quantities: tuple[str, ...]
    tail: Flows = field(default_factory=no_flows)
    tail_basis: TailBasis | None = None
    # Whether those quantities take in the tail and the bridge, or only the method's own cells.
    follows_tail: bool = False
    # Beside a triangle by accident, the same method on that by report. It gives `rbns`.
    by_report: Flows | None = None
    # Any of `payments`, `open_claims`, `ibnr_claims` and `settlements`.
    counts: dict[str, Flows] = field(default_factory=dict)
    # The claims development result of the next year, where a formula gives it.
    one_year: Estimates | None = None
    members: dict[str, Member] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

    @cached_property
    def payments(self) -> Flows:
        """Give all that will ever be paid, with the tail."""
        return self.within.plus(self.tail)

    @property
    def whole_tail(self) -> Flows:
        """The tail, with the kind of range that all the payments have."""
        return self.payments.only(np.arange(len(self.payments.cells)) >= len(self.within.cells))

    def followed(self, quantity: str, max_development: int) -> Flows:
        """Cut one of the `quantities` out of the payments."""
        if quantity == "rbns" and self.by_report:
            flows = self.by_report
        elif quantity == "tail":
            flows = self.whole_tail
        elif self.follows_tail:
            flows = self.payments
        else:
            flows = self.within.only(~self.within.cells["is_bridge"])

        is_kept = flows.cells["dev"] <= max_development
        if quantity == "rbns":
            is_kept &= flows.cells["is_reported"]
        if quantity == "ibnr":
            is_kept &= ~flows.cells["is_reported"]
        return flows.only(is_kept)

    def changed(self, change: Callable[[Flows], Flows]) -> "Projection":
        """Apply a change, such as inflation, to all of its payments and to its members'."""
        members = {
            name: Member(member.weight, *map(change, (member.within, member.tail, member.followed)))
            for name, member in self.members.items()
        }
        by_report = self.by_report and change(self.by_report)
        within = change(self.within)
        return replace(
            self, within=within, tail=change(self.tail), by_report=by_report, members=members
        )

    def plus(self, added: Flows, to_members: bool) -> "Projection":
        """Add payments that the method has not projected."""
        is_late = added.cells["dev"] > self.observed
        within = added.only(~is_late)
        tail = added.only(is_late)
        members = dict(self.members)
        for name, member in self.members.items() if to_members else ():
            members[name] = replace(
                member,
                within=member.within.plus(within),
                tail=member.tail.plus(tail),
                followed=member.followed.plus(added),
            )
        return replace(
            self,
            members=members,
            within=self.within.plus(within),
            tail=self.tail.plus(tail) if len(self.tail.cells) else tail,
            by_report=self.by_report and self.by_report.plus(within),
        )
