"""The simulation machine's parameters. The defaults are those of the paper's appendix."""

import math
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from hirem_spark.config.base import Section

Scenario = Literal["baseline", "claim_mix", "extreme_event", "settlement_change"]
ClaimCount = Annotated[int, Field(ge=1, le=1_000_000_000)]
Seed = Annotated[int, Field(ge=0)]
_Shares = tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat]
_Three = tuple[PositiveFloat, PositiveFloat, PositiveFloat]


class Machine(Section):
    """Triples are for types T1, T2 and T3, or for hidden levels L, M and H. Times are in years."""

    first_occurrence: date = date(2010, 1, 1)
    last_occurrence: date = date(2020, 12, 31)
    first_report: date = date(2012, 1, 1)
    type_shares: _Shares = (0.60, 0.25, 0.15)
    hidden_shares: _Shares = (0.35, 0.45, 0.20)
    max_report_delay: PositiveFloat = 2
    report_alpha: _Three = (1, 2, 3)
    report_beta: PositiveFloat = 10
    max_payments: int = Field(default=30, ge=1, le=200)
    first_payment_rate: _Three = (6, 5, 4)
    later_payment_rate: _Three = (2, 1.5, 1)
    size_median: _Three = (100, 200, 400)
    size_growth: float = 0.1
    size_power: _Three = (1.50, 1.25, 1.40)
    size_sigma: NonNegativeFloat = 1
    max_settlement_delay: PositiveFloat = 20
    settlement_alpha: PositiveFloat = 1
    settlement_beta: _Three = (8, 6, 4)
    type_drift: tuple[float, float, float] = (-0.02, 0.005, 0.015)
    event_year: int = Field(default=2019, ge=1900, le=2200)
    event_start: date | None = None
    event_days: int = Field(default=30, ge=1)
    event_multiplier: float = Field(default=5, ge=1)
    change_date: date = date(2017, 1, 1)
    change_factor: PositiveFloat = 0.85

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("type_shares", "hidden_shares"):
            if not math.isclose(sum(getattr(self, name)), 1):
                raise ValueError(f"{name} must add up to 1.")
        if not math.isclose(sum(self.type_drift), 0, abs_tol=1e-12):
            raise ValueError("type_drift must add up to 0.")
        if max(self.first_occurrence, self.first_report) > self.last_occurrence:
            raise ValueError("last_occurrence must come after first_occurrence and first_report.")
        return self


class Simulated(Section):
    scenario: Scenario = "baseline"
    claims: ClaimCount = 125_000
    seed: Seed = 1
    parameters: Machine = Machine()
