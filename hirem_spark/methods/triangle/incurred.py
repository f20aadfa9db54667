"""The payments that follow from an incurred ultimate."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hirem_spark.development.run_off import RunOff
from hirem_spark.methods.lower_triangle import Development
from hirem_spark.methods.luck import Certain, Luck
from hirem_spark.methods.triangle.ratios import Ratios, ultimates
from hirem_spark.methods.triangle.standard import AtTheEnd

# What a method adds to one of a run-off's cumulative triangles, column by column.
Rule = Callable[[RunOff, str, Luck], Iterator[np.ndarray]]
# Amounts that differ by less than this share do so only by floating-point error.
_ROUNDING = 1e-9


def _ultimate_incurred(run_off: RunOff, rule: Rule, luck: Luck) -> np.ndarray:
    return ultimates(run_off, run_off.incurred, rule(run_off, "incurred", luck))


def paid_out(run_off: RunOff, rule: Rule, luck: Luck) -> Development:
    """Each period pays the share of the unpaid ultimate that earlier origins paid in it."""
    (ultimate,) = _ultimate_incurred(run_off, rule, Certain())
    unpaid_before = ultimate[:, None] - run_off.paid[:, :-1]
    unpaid_before[np.isclose(ultimate[:, None], run_off.paid[:, :-1], rtol=_ROUNDING, atol=0)] = 0
    # Where earlier origins had nothing left to pay, all that is left is paid at once.
    paid = np.diff(run_off.paid) + 0 * run_off.steps.closing.paid[:, 1:]
    shares = Ratios.fit(unpaid_before, paid, neutral=1.0)
    shares = replace(shares, values=np.clip(shares.values, 0, 1))

    unpaid = luck.on_each_path(-run_off.latest(run_off.paid))
    unpaid += _ultimate_incurred(run_off, rule, luck)
    for column in range(1, run_off.width):
        rows = run_off.to_come(column)
        payments = shares.outcome(column, unpaid[:, rows], luck)
        unpaid[:, rows] -= payments
        yield payments


def incurred_ending(run_off: RunOff, rule: Rule) -> AtTheEnd:
    """Each origin's incurred at the last development period, and what is unpaid of it."""
    (incurred,) = _ultimate_incurred(run_off, rule, Certain())
    (paid,) = ultimates(run_off, run_off.paid, iter(paid_out(run_off, rule, Certain())))
    return AtTheEnd(incurred, incurred - paid)
