"""What discounting adds to the movement of the outstanding."""

from dataclasses import dataclass

import numpy as np

from hirem_spark.config.schema import Discounting
from hirem_spark.valuation.discounting import present_values


@dataclass(frozen=True)
class DiscountLines:
    """The first and the last are the discounts in the two reserves, which are negative."""

    opening: float
    unwinding: float
    change_of_rates: float
    closing: float

    @classmethod
    def of(
        cls,
        flows: tuple[np.ndarray, np.ndarray],
        rates: tuple[Discounting | None, Discounting],
        period_years: float,
        years_since: float,
    ) -> "DiscountLines":
        """`flows` and `rates` are those of then and of today.

        The unwinding is that of the earlier run's cash flows, on its own curve.
        """

        def value(amounts: np.ndarray, curve: Discounting | None, years_on: float = 0.0) -> float:
            terms = (np.arange(len(amounts)) + 0.5) * period_years
            factors = present_values(curve, np.maximum(terms - years_on, 0)) if curve else 1.0
            return float(np.sum(amounts * factors))

        flows_then, flows_now = flows
        rates_then, rates_now = rates
        opening = value(flows_then, rates_then)
        closing = value(flows_now, rates_now)
        return cls(
            opening=opening - flows_then.sum(),
            unwinding=value(flows_then, rates_then, years_since) - opening,
            change_of_rates=closing - value(flows_now, rates_then),
            closing=closing - flows_now.sum(),
        )

    @property
    def on_other_lines(self) -> float:
        """The discount on the new and the revised payments."""
        return self.closing - self.opening - self.unwinding - self.change_of_rates
