"""What a projection is asked to cover."""

from dataclasses import dataclass

from hirem_spark.config.schema import Config, ProjectionSettings
from hirem_spark.development.calendar import Calendar


@dataclass(frozen=True)
class Scope:
    """The periods that count, and how much detail is wanted."""

    calendar: Calendar
    max_development: int
    settings: ProjectionSettings
    # A backtest counts only so many future periods: for reported claims, and for unreported ones
    # and the whole liability. None is all.
    horizon: int | None = None
    later_horizon: int | None = None
    # In a backtest on data that stop at a development period: that period.
    last_known_dev: int | None = None
    # What may be left out to save time: the paths, and the reserve of each claim.
    with_range: bool = True
    with_claims: bool = True

    @classmethod
    def whole(cls, config: Config, calendar: Calendar) -> "Scope":
        """Cover every future period, as the configuration has it."""
        return cls(calendar, config.max_development or calendar.periods, config.projection)

    @property
    def is_whole(self) -> bool:
        """Whether it is a reserve, and no backtest."""
        return self.later_horizon is None

    @property
    def future_periods(self) -> int:
        """How many periods the newest reported claims are followed for."""
        to_the_end = self.max_development - 1
        return min(to_the_end, self.horizon or to_the_end)
