"""Case development: payments and closing case reserves as shares of the opening case reserves."""

import numpy as np

from hirem_spark.development.run_off import RunOff
from hirem_spark.methods.interface import Need
from hirem_spark.methods.luck import Luck
from hirem_spark.methods.triangle.ratios import Ratios
from hirem_spark.methods.triangle.remainder import Remainder, paid_off
from hirem_spark.methods.triangle.segment import Segment
from hirem_spark.methods.triangle.standard import StandardMethod
from hirem_spark.results.future_payments import Development


def _share_of_opening(run_off: RunOff, outcome: np.ndarray) -> Ratios:
    opening = run_off.steps.opening.triangle("case_reserves")
    return Ratios.of_recent(run_off, opening[:, 1:], outcome[:, 1:])


def _kept_share(run_off: RunOff) -> Ratios:
    return _share_of_opening(run_off, run_off.steps.closing.triangle("case_reserves"))


class CaseDevelopment(StandardMethod):
    """Also known as the case outstanding method, or the projected case estimate."""

    needs = frozenset({Need.TRIANGLES, Need.CASE_RESERVES})

    def develop(self, run_off: RunOff, luck: Luck) -> Development:
        paid_share = _share_of_opening(run_off, run_off.steps.increments("paid"))
        kept_share = _kept_share(run_off)

        held = luck.on_each_path(run_off.latest(run_off.triangle("case_reserves")))
        for column in range(1, run_off.width):
            rows = run_off.to_come(column)
            yield paid_share.outcome(column, held[:, rows], luck)
            held[:, rows] = kept_share.outcome(column, held[:, rows], luck)

    def remainder(self, segment: Segment, run_off: RunOff, book: RunOff) -> Remainder:
        """The case reserves that are left, at face value."""
        kept_shares = _kept_share(run_off).values
        kept = [np.prod(kept_shares[column:]) for column in run_off.latest_column]
        return paid_off(run_off.latest(run_off.triangle("case_reserves")) * kept, run_off, book)
