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


class CaseDevelopment(StandardMethod):
    """Also known as the case outstanding method, or the projected case estimate."""

    needs = frozenset({Need.TRIANGLES, Need.CASE_RESERVES})

    def develop(self, run_off: RunOff, luck: Luck) -> Development:
        reserves = run_off.case_reserves
        assert reserves is not None
        opening = reserves[:, :-1]
        paid_share = Ratios.of_recent(run_off, opening, np.diff(run_off.paid))
        kept_share = Ratios.of_recent(run_off, opening, reserves[:, 1:])

        held = luck.on_each_path(run_off.latest(reserves))
        for column in range(1, run_off.width):
            rows = run_off.to_come(column)
            yield paid_share.outcome(column, held[:, rows], luck)
            held[:, rows] = kept_share.outcome(column, held[:, rows], luck)

    def remainder(self, segment: Segment, run_off: RunOff, book: RunOff) -> Remainder:
        """The case reserves that are left, at face value."""
        reserves = run_off.case_reserves
        assert reserves is not None
        kept_shares = Ratios.of_recent(run_off, reserves[:, :-1], reserves[:, 1:]).values
        kept = [np.prod(kept_shares[column:]) for column in run_off.latest_column]
        return paid_off(run_off.latest(reserves) * kept, run_off, book)
