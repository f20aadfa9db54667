"""A claim's own experience: what was known of it at an anchor date.

A projection knows each claim as it stands at the evaluation date, and nothing later. So a layer
learns how a period turns out from what was known at an earlier date, its anchor, and from how long
ago that was. Survival analysis calls this landmarking. The anchor's values persist along a path, so
no draw can feed on another, and the length of a period matters little.

- `own.paid` is all that the claim had been paid, and `own.recent` what it had in the last year.
- `own.reserve` is its case reserve.
- `own.open` is 1 if it was open.
- `own.fade` is 1 in the year after the anchor, and then falls toward 0 year by year.

An amount is log(1 + amount / unit): close to linear where it is small, whatever the currency.
"""

from collections.abc import Mapping

import numpy as np

from hirem_spark.config.layers import Layer
from hirem_spark.development.calendar import Calendar
from hirem_spark.frames import Column
from hirem_spark.inputs.columns import OWN

# A column of the states: what the claim was paid in the year up to the evaluation date.
RECENT_PAID = "(recent paid)"
# A judgement: the unit of amounts, as a share of the mean yearly payment. Much less would make a
# token payment look like news, and much more would leave the few largest claims to set the slope.
UNIT_SHARE = 0.2
# A judgement: in this many years `own.fade` falls by a factor of e.
_FADE_YEARS = 2.0


def is_anchored(layer: Layer) -> bool:
    """Whether the layer reads a claim's own experience."""
    return not set(OWN).isdisjoint(layer.inputs)


def fade(periods_since: np.ndarray | int, calendar: Calendar) -> np.ndarray:
    """`own.fade` in the period that starts so many periods after the anchor.

    It moves in whole years. Otherwise quarters would let a sharp effect in the first months set the
    curve for the years after, and would give another reserve than years do.
    """
    whole_years = np.asarray(periods_since) // calendar.periods_per_year
    return np.exp(-whole_years / _FADE_YEARS)


def recent_paid(records: Mapping[str, Column], rows: np.ndarray, calendar: Calendar) -> np.ndarray:
    """What was paid in the year before each of the rows. A claim's records are in order."""
    paid = records["paid_to_date"]
    earlier_periods = records["dev"][rows].astype(int) - 1
    a_year_before = rows - np.minimum(earlier_periods, calendar.periods_per_year)
    return paid[rows] - paid[a_year_before]


def own_columns(
    at_anchor: Mapping[str, Column], periods_since: np.ndarray, unit: float, calendar: Calendar
) -> dict[str, np.ndarray]:
    """The covariates of this module.

    `at_anchor` has the records that start at the anchors, with RECENT_PAID. `periods_since` counts
    the whole periods from each anchor to the start of the period in question.
    """

    def on_log_scale(name: str) -> np.ndarray:
        return np.log1p(np.maximum(at_anchor[name], 0) / unit)

    columns = {
        "own.paid": on_log_scale("paid_to_date"),
        "own.recent": on_log_scale(RECENT_PAID),
        "own.open": at_anchor["open"].astype(np.int8),
        "own.fade": fade(periods_since, calendar),
    }
    if "case_reserve" in at_anchor:
        columns["own.reserve"] = on_log_scale("case_reserve")
    return columns
