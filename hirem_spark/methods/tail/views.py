"""Weighing the three views of a tail by their errors: open claims, a curve and case reserves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.config.schema import ProjectionSettings
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.run_off import RunOff
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.tail.anchored import AnchoredTail
from hirem_spark.methods.tail.errors import LARGEST_ERROR
from hirem_spark.methods.tail.rates import TailRates, View

OPEN_CLAIMS = "open claims"
CURVE = "fitted curve"
CASE_RESERVES = "case reserves"


def _scaled_beyond(rates: TailRates, scale: float) -> TailRates:
    """Multiply what is paid after the observed periods."""
    per_open = rates.paid_per_open
    per_claim = rates.paid_per_claim
    return replace(
        rates,
        paid_per_open=replace(per_open, after=scale * per_open.after),
        paid_per_claim=replace(per_claim, after=scale * per_claim.after),
    )


def _curve_weight(amounts: dict[str, float], errors: dict[str, float]) -> float:
    """Weigh the two extrapolations as in a harmonic mean.

    An extrapolation errs by a factor, so the larger one errs by more money. Where they differ in
    sign, the curve has followed recoveries or noise.
    """
    if OPEN_CLAIMS not in amounts:
        return 1.0
    if amounts[OPEN_CLAIMS] * amounts[CURVE] <= 0:
        return 0.0
    of_open, of_curve = (errors[name] ** 2 * amounts[name] for name in (OPEN_CLAIMS, CURVE))
    return of_open / (of_open + of_curve)


@dataclass(frozen=True)
class Views:
    """For the reported claims of one run-off by report."""

    run_off: RunOff
    calendar: Calendar

    @cached_property
    def _cohorts(self) -> pd.DataFrame:
        run_off = self.run_off
        claims = run_off.latest(run_off.triangle("reported"))
        held = run_off.case_reserves
        cohorts = {
            "rep_period": np.arange(run_off.origins) + 1,
            "year": 0,
            "claims": claims,
            "open": claims - run_off.latest(run_off.triangle("closed")),
            "case_reserves": 0.0 if held is None else run_off.latest(held),
        }
        return pd.DataFrame(cohorts).fillna(0)

    def _amount(self, rates: TailRates) -> float:
        observed = reach(self.run_off)
        scope = Scope(self.calendar, observed, ProjectionSettings())
        return AnchoredTail("", rates, self._cohorts, scope, True).expected_after(observed)

    def weighed(
        self, by_open_claims: TailRates | None, by_curve: TailRates, by_case: TailRates | None
    ) -> TailRates:
        """Give the rates of the weighted tail. The views' disagreement is part of its error."""
        given = {OPEN_CLAIMS: by_open_claims, CURVE: by_curve, CASE_RESERVES: by_case}
        amounts = {name: self._amount(rates) for name, rates in given.items() if rates}
        errors = {name: rates.error for name, rates in given.items() if rates}

        # The two extrapolations read the same payments, so together they are no surer than one.
        on_curve = _curve_weight(amounts, errors)
        weights = {OPEN_CLAIMS: 1 - on_curve, CURVE: on_curve}
        by_payments = sum(weight * amounts.get(name, 0) for name, weight in weights.items())
        variance = sum(weight * errors.get(name, 0) ** 2 for name, weight in weights.items())
        # The curve sets only the level. The open claims say when the tail is paid, and to whom.
        rates = by_open_claims or by_curve
        if amounts.get(OPEN_CLAIMS):
            rates = _scaled_beyond(rates, by_payments / amounts[OPEN_CLAIMS])

        if by_case:
            on_case = variance / (variance + by_case.error**2)
            weights = {name: (1 - on_case) * weight for name, weight in weights.items()}
            weights[CASE_RESERVES] = on_case
            variance *= 1 - on_case
            rates = replace(rates, case_kept=by_case.case_kept, case_weight=on_case)

        tail = sum(weights[name] * amount for name, amount in amounts.items())
        views = [
            View(name, amount / tail if tail else 1.0, errors[name], weights[name])
            for name, amount in amounts.items()
        ]
        disagreement = sum(view.weight * (view.relative - 1) ** 2 for view in views)
        error = min(float(np.sqrt(variance + np.log1p(disagreement))), LARGEST_ERROR)
        return replace(rates, error=error, views=views)
