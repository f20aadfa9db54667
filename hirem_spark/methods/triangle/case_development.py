"""Case development: payments and closing case reserves as shares of the opening case reserves."""

from hirem_spark.development.run_off import RunOff
from hirem_spark.methods.interface import Need
from hirem_spark.methods.lower_triangle import Development
from hirem_spark.methods.luck import Certain, Luck
from hirem_spark.methods.triangle.own_amounts import FromOwnAmounts
from hirem_spark.methods.triangle.ratios import Ratios, credible_growth, ultimates
from hirem_spark.methods.triangle.standard import AtTheEnd


def _shares(run_off: RunOff) -> tuple[Ratios, Ratios]:
    """Of the opening case reserves: what is paid, and what is kept."""
    steps = run_off.steps
    opening = steps.opening.triangle("case_reserves")[:, 1:]
    paid = Ratios.of_recent(run_off, opening, steps.increments("paid")[:, 1:])
    closing = steps.closing.triangle("case_reserves")[:, 1:]
    kept = Ratios.of_recent(run_off, opening, closing, neutral=1.0)
    held = run_off.latest(run_off.triangle("case_reserves"))
    scales = credible_growth(opening, held, kept.values, paid.values)
    return paid.times(scales), kept.times(scales)


class CaseDevelopment(FromOwnAmounts):
    """Also known as the case outstanding method, or the projected case estimate."""

    needs = frozenset({Need.TRIANGLES, Need.CASE_RESERVES})
    basis = "incurred"

    def own_payments(self, run_off: RunOff, luck: Luck) -> Development:
        paid_share, kept_share = _shares(run_off)
        held = luck.on_each_path(run_off.latest(run_off.triangle("case_reserves")))
        for column in range(1, run_off.width):
            rows = run_off.to_come(column)
            yield paid_share.outcome(column, held[:, rows], luck)
            held[:, rows] = kept_share.outcome(column, held[:, rows], luck)

    def own_ending(self, run_off: RunOff) -> AtTheEnd:
        _, kept_share = _shares(run_off)
        kept = [kept_share.values[column:].prod() for column in run_off.latest_column]
        held = run_off.latest(run_off.triangle("case_reserves")) * kept
        (paid,) = ultimates(run_off, run_off.paid, iter(self.own_payments(run_off, Certain())))
        return AtTheEnd(paid + held, held)
