"""The chain ladder on incurred amounts, and the payments that follow from an incurred ultimate."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import Note
from hirem_spark.methods.interface import Need
from hirem_spark.methods.luck import Certain, Luck
from hirem_spark.methods.triangle.ratios import Ratios, chain, ultimates
from hirem_spark.methods.triangle.standard import StandardMethod
from hirem_spark.results.future_payments import Development

# What a method adds to one of a run-off's cumulative triangles, column by column.
Rule = Callable[[RunOff, np.ndarray, Luck], Iterator[np.ndarray]]
# Less than half a unit is rounding.
_NOTHING = 0.5
# Amounts that differ by less than this share do so only by floating-point error.
_ROUNDING = 1e-9


def _ultimate_incurred(run_off: RunOff, rule: Rule, luck: Luck) -> np.ndarray:
    return ultimates(run_off, run_off.incurred, rule(run_off, run_off.incurred, luck))


def paid_out(run_off: RunOff, rule: Rule, luck: Luck) -> Development:
    """Each period pays the share of the unpaid ultimate that earlier origins paid in it."""
    (ultimate,) = _ultimate_incurred(run_off, rule, Certain())
    unpaid_before = ultimate[:, None] - run_off.paid[:, :-1]
    unpaid_before[np.isclose(ultimate[:, None], run_off.paid[:, :-1], rtol=_ROUNDING, atol=0)] = 0
    # Where earlier origins had nothing left to pay, all that is left is paid at once.
    shares = Ratios.fit(unpaid_before, np.diff(run_off.paid), neutral=1.0)
    shares = replace(shares, values=np.clip(shares.values, 0, 1))

    unpaid = luck.on_each_path(-run_off.latest(run_off.paid))
    unpaid += _ultimate_incurred(run_off, rule, luck)
    for column in range(1, run_off.width):
        rows = run_off.to_come(column)
        payments = shares.outcome(column, unpaid[:, rows], luck)
        unpaid[:, rows] -= payments
        yield payments


def left_unpaid(run_off: RunOff, rule: Rule) -> Iterator[Note]:
    """A reserve stops at the last development period, where the incurred may not all be paid."""
    incurred = _ultimate_incurred(run_off, rule, Certain()).sum()
    paid = ultimates(run_off, run_off.paid, iter(paid_out(run_off, rule, Certain()))).sum()
    if abs(incurred - paid) >= _NOTHING:
        yield Note(
            f"Of the ultimate incurred, {incurred - paid:,.0f} is still unpaid after dev "
            f"{run_off.width}, and is not in the reserve.",
            "finding",
        )


class IncurredChainLadder(StandardMethod):
    """The chain ladder on paid plus case reserves."""

    needs = frozenset({Need.TRIANGLES, Need.CASE_RESERVES})

    def develop(self, run_off: RunOff, luck: Luck) -> Development:
        return paid_out(run_off, chain, luck)

    def remarks(self, run_off: RunOff) -> Iterator[Note]:
        return left_unpaid(run_off, chain)
