"""A fitted tail curve: a triangle's increments fall by the same factor every year."""

from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.development.run_off import RunOff
from hirem_spark.methods.tail.errors import LARGEST_ERROR
from hirem_spark.methods.tail.lines import Line, Prior, fit_line, lateness
from hirem_spark.methods.triangle.links import ratio

# The yearly factor that is expected before the data, and the standard deviation of its log. Both
# are judgements, guided by real triangles.
_USUAL_DECAY = 0.6
_DECAY_SD = 0.15
# Increments that fall more slowly, or still rise, are taken to fall by this. A judgement: the tail
# is then nine times the last year's payments.
SLOWEST_DECAY = 0.9
# The years whose own level it starts from. A judgement: one alone has a single cell.
_LAST_YEARS = 2
# A tail is followed until this share of it is left, and for at most so many years.
_NEGLIGIBLE = 0.001
_MOST_YEARS = 50
# On the log scale, how far a tail may be off because it does not fall by one factor. A judgement,
# guided by real triangles.
_SHAPE_ERROR = 0.5
# The constants above speak of years. A book that is paid faster has a shorter unit of time, but
# its triangle is at most this many units long. A judgement, which keeps enough cells in each.
_MOST_UNITS = 8


def periods_to_run(decay: float, periods_per_year: int) -> int:
    """For how many periods a tail with this yearly factor is followed."""
    years = np.log(_NEGLIGIBLE) / np.log(decay) if 0 < decay < 1 else _MOST_YEARS
    return int(np.ceil(min(years, _MOST_YEARS) * periods_per_year))


def tail_error(line: Line, decay: float) -> float:
    """The standard deviation of the log of a tail that carries the line on."""
    from_slope = line.slope_variance / (1 - decay) ** 2
    variance = line.level_variance + from_slope + _SHAPE_ERROR**2
    return min(float(np.sqrt(variance)), LARGEST_ERROR)


def run_down(decay: float, periods_per_year: int) -> np.ndarray:
    """The share of an amount that is paid in each period, if what is left falls by the factor."""
    shares = decay ** (np.arange(periods_to_run(decay, periods_per_year)) / periods_per_year)
    return np.asarray(shares / shares.sum())


def _unit_of_time(run_off: RunOff, width: int) -> float:
    """In periods: the mean time until a payment, between one period and a year."""
    increments = np.abs(run_off.steps.increments("paid")[:, :width])
    has_paid = np.nansum(increments, axis=1) > 0
    origins = np.isfinite(increments[has_paid]).sum(axis=0)
    per_origin = ratio(np.nansum(increments, axis=0), origins, otherwise=0.0)
    if not per_origin.any():
        return run_off.periods_per_year
    mean_time = np.average(np.arange(width) + 1, weights=per_origin)
    return float(np.clip(max(mean_time, width / _MOST_UNITS), 1, run_off.periods_per_year))


def _last_years_over_line(
    increments: np.ndarray, exposure: np.ndarray, line: Line, periods_per_year: float
) -> float:
    """The tail starts from what the last years show, as far as that exceeds the origins' noise.

    So a triangle whose payments have stopped gets none, however they ran before.
    """
    exposure = np.where(np.isnan(increments) | ~(exposure > 0), 0, exposure)
    sizes = np.abs(np.nan_to_num(increments)) * (exposure > 0)
    columns = np.arange(sizes.shape[1])
    years = (columns - line.column) / periods_per_year
    is_last = (years > -_LAST_YEARS) & (columns >= min(line.column, 1))
    on_line = abs(line.level) * np.exp(line.slope * years[is_last]) @ exposure.sum(axis=0)[is_last]

    means = exposure * ratio(sizes.sum(axis=0), exposure.sum(axis=0), otherwise=0.0)
    scatter = ratio((sizes - means) ** 2, means, otherwise=0.0).sum(axis=0)
    freedom = np.maximum((means > 0).sum(axis=0) - 1, 0)
    late = lateness(columns, line.column, periods_per_year)
    noise = late @ scatter / (late @ freedom) if freedom.any() else 0.0
    return float((sizes[:, is_last].sum() + noise) / (on_line + noise)) if on_line else 1.0


@dataclass(frozen=True)
class TailCurve:
    """What is added after the last observed period, per unit of exposure."""

    # Its slope is per unit of time, which has so many periods.
    line: Line
    unit: float
    periods_per_year: int

    @classmethod
    def fit(
        cls,
        increments: np.ndarray,
        exposure: np.ndarray,
        run_off: RunOff,
        usual: float | None = None,
    ) -> "TailCurve":
        """`exposure` is by origin, and `usual` is any yearly factor that the whole book shows."""
        by_cell = np.broadcast_to(exposure[:, None], increments.shape)
        unit = _unit_of_time(run_off, increments.shape[1])
        decay = _USUAL_DECAY if usual is None else usual ** (unit / run_off.periods_per_year)
        line = fit_line(increments, by_cell, unit, Prior(float(np.log(decay)), _DECAY_SD))
        factor = _last_years_over_line(increments, by_cell, line, unit)
        return cls(replace(line, level=factor * line.level), unit, run_off.periods_per_year)

    @property
    def _decay_per_unit(self) -> float:
        """A young triangle that falls slowly is more likely near its peak than in a long tail.

        So the tail is at most the last unit's payments times the units that are observed.
        """
        units = (self.line.column + 1) / self.unit
        return min(float(np.exp(self.line.slope)), units / (units + 1), SLOWEST_DECAY)

    @property
    def decay(self) -> float:
        """The yearly factor."""
        return float(self._decay_per_unit ** (self.periods_per_year / self.unit))

    @property
    def error(self) -> float:
        return tail_error(self.line, self._decay_per_unit)

    def at(self, column: int) -> float:
        """The increment in a period after the last that was fitted."""
        years = (column - self.line.column) / self.periods_per_year
        return float(self.line.level * self.decay**years)

    def increments(self, first_column: int) -> np.ndarray:
        """From that period to the end."""
        whole = self.at(first_column) / (1 - self.decay ** (1 / self.periods_per_year))
        return np.asarray(whole * run_down(self.decay, self.periods_per_year))
