"""What a projection is asked to cover."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.config.schema import ProjectionSettings, Valuation
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.calendar import Calendar
from hirem_spark.valuation.treaty import Layer


@dataclass(frozen=True)
class Scope:
    """The periods to project, and how much detail is wanted."""

    calendar: Calendar
    max_development: int
    settings: ProjectionSettings
    # The future periods covered: for reported claims, and for unreported ones and the whole
    # liability. None is all.
    horizon: int | None = None
    later_horizon: int | None = None
    # None where only each quantity's total is wanted, as in a backtest.
    valuation: Valuation | None = None
    # In a backtest on data that stop at a development period: that period.
    last_known_dev: int | None = None
    # By name, the models that cede a layer along their paths.
    layers: Mapping[str, Layer] = field(default_factory=dict)
    accident_year_end: str | None = None

    @property
    def accident_years(self) -> AccidentYears:
        return AccidentYears(self.calendar, self.accident_year_end)

    @property
    def treaty(self) -> Reinsurance | None:
        return self.valuation.reinsurance if self.valuation else None

    @property
    def is_detailed(self) -> bool:
        """Whether breakdowns, cash flows and claim reserves are wanted."""
        return self.valuation is not None

    @property
    def is_whole(self) -> bool:
        """Whether it is a reserve in every detail, and no backtest."""
        return self.is_detailed and self.later_horizon is None

    def in_detail(self) -> "Scope":
        """The same periods, with breakdowns and cash flows."""
        if self.is_detailed:
            return self
        settings = self.settings.model_copy(update={"claim_paths": 0})
        return replace(self, settings=settings, valuation=Valuation())

    @property
    def future_periods(self) -> int:
        """How many periods the newest reported claims are projected for."""
        to_the_end = self.max_development - 1
        return min(to_the_end, self.horizon or to_the_end)
