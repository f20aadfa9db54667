"""What a segment's records look like as a whole, which is needed before any cell is summed.

Each bucket counts its records in `count_values`, and `Profile.combine` adds the counts up.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.config.layers import Layer
from hirem_spark.config.models import ModelSpec
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.choices import CLAIM_LEFT_OUT
from hirem_spark.frames import Column, all_columns, is_text, sum_by
from hirem_spark.methods.hierarchical.experience.own import recent_paid
from hirem_spark.methods.hierarchical.layers.bins import (
    ValueCounts,
    cut_points,
    value_counts,
    weighted_quantiles,
)
from hirem_spark.methods.hierarchical.layers.cells import applies
from hirem_spark.methods.hierarchical.learners.learner import Learner
from hirem_spark.methods.hierarchical.learners.registry import LEARNERS

# Outcomes beyond the paper's three, for which the presets add layers when a segment has them.
EXTRAS = ("recovery", "reopening", "closed_payment", "closed_recovery")

# Half a cent: less than this is left over from adding and taking away.
_LEAST_PAYMENT = 0.005

# What is counted beside the covariates. The brackets keep these apart from users' column names.
_REPORTED = "(reported)"
_EXTRAS = "(extras)"
_UNMODELLED = "(unmodelled)"
_YEARLY_PAYMENTS = "(yearly payments)"
_CASE_RESERVES = "(case reserves)"
# Unreported claims are mostly among the latest fifth, which these quantiles halve three times.
_LONG_DELAYS = np.array([0.9, 0.95, 0.975])


@dataclass(frozen=True)
class Profile:
    """The facts about one segment on which its layers and shift weights are set up."""

    segment: str
    # The number of claims of each reporting period.
    reported: list[float]
    # Those of EXTRAS that occur.
    extras: list[str]
    # Quantile cut points, per numeric covariate and number of bins.
    cuts: dict[str, dict[int, list[float]]]
    # Per model: the money in the records that none of its layers holds.
    unmodelled: list[float]
    # The mean of what a claim is paid in a year, where that is above zero. 0 if it never is.
    yearly_payment: float
    # Whether the open claims' case reserves differ, and so could tell anything.
    case_reserves_vary: bool
    # Further cut points, among the longest reporting delays.
    long_delays: list[float]

    @classmethod
    def combine(cls, segment: str, counts: pd.DataFrame, periods: int) -> "Profile":
        """The profile, from what `count_values` gave for all of the segment's buckets."""
        totals = sum_by(counts, ["what", "value"], ["count"])
        found = {}
        for what, rows in totals.groupby("what", observed=True):
            found[what] = ValueCounts(rows["value"].to_numpy(), rows["count"].to_numpy())

        by_period = found.pop(_REPORTED)
        reported = np.bincount(by_period.values.astype(int) - 1, by_period.counts, periods)
        extra_counts = found.pop(_EXTRAS).counts
        extras = [name for name, count in zip(EXTRAS, extra_counts, strict=True) if count]
        unmodelled = found.pop(_UNMODELLED).counts
        years, paid = found.pop(_YEARLY_PAYMENTS).counts
        yearly_payment = float(paid / years) if years else 0.0
        case_reserves = found.pop(_CASE_RESERVES, None)
        vary = case_reserves is not None and len(case_reserves.values) > 1
        cuts = {name: _cuts_for_every_learner(seen) for name, seen in found.items()}
        return cls(
            segment=segment,
            reported=reported.tolist(),
            extras=extras,
            cuts=cuts,
            unmodelled=unmodelled.tolist(),
            yearly_payment=yearly_payment,
            case_reserves_vary=vary,
            long_delays=_long_delays(found.get("rep_delay")),
        )

    def cut_points(self, name: str, learner: type[Learner]) -> list[float]:
        """A covariate's cut points for a learner. There are none if it never had a value."""
        if name not in self.cuts:
            return []
        bins = learner.delay_bins if name == "rep_delay" else learner.bins
        return self.cuts[name][bins]


def _long_delays(seen: ValueCounts | None) -> list[float]:
    if seen is None:
        return []
    cuts = weighted_quantiles(seen.values, seen.counts, _LONG_DELAYS)
    return [float(cut) for cut in np.unique(cuts) if cut < seen.values[-1]]


def _cuts_for_every_learner(seen: ValueCounts) -> dict[int, list[float]]:
    cuts = {}
    for learner in LEARNERS.values():
        for bins in (learner.bins, learner.delay_bins):
            if bins not in cuts:
                cuts[bins] = cut_points(seen, bins)
    return cuts


def layers_for(spec: ModelSpec, segment: str) -> list[Layer]:
    """The layers that the user gave a model in a segment. A preset has none."""
    return spec.segment_layers.get(segment, spec.layers)


def count_values(
    segment: str,
    records: pd.DataFrame,
    fitted: np.ndarray,
    names: Sequence[str],
    specs: Sequence[ModelSpec],
    calendar: Calendar,
) -> pd.DataFrame:
    """One bucket's share of a segment's profile, as rows of (what, value, count) that add up.

    `fitted` marks the records to fit on, and `names` are the covariates that may need bins.
    """
    columns = all_columns(records)
    is_open = fitted & (columns["open"] == 1)

    counts = {}
    rep_periods = columns["rep_period"][columns["dev"] == 1]
    counts[_REPORTED] = ValueCounts(*np.unique(rep_periods, return_counts=True))

    extras = []
    for name in EXTRAS:
        # A closed claim's recovery is a `closed_recovery` too, and is counted there.
        among = is_open if name == "recovery" else fitted
        extras.append(columns[name][among].sum(dtype=float))
    counts[_EXTRAS] = _by_position(extras)

    for name in names:
        if not is_text(columns[name]):
            counts[name] = value_counts(columns[name][is_open].astype(float))

    unmodelled = [_unmodelled(layers_for(spec, segment), columns, fitted) for spec in specs]
    counts[_UNMODELLED] = _by_position(unmodelled)

    payments = _yearly_payments(columns, calendar)
    counts[_YEARLY_PAYMENTS] = _by_position([len(payments), payments.sum()])
    if "case_reserve" in columns:
        case_reserves = columns["case_reserve"][is_open & (columns["dev"] > 1)]
        counts[_CASE_RESERVES] = value_counts(case_reserves.astype(float))
    return _as_rows(counts)


def _yearly_payments(columns: Mapping[str, Column], calendar: Calendar) -> np.ndarray:
    """What claims were paid in each year back from the evaluation date, where that is above 0."""
    if "paid_to_date" not in columns:
        return np.zeros(0)
    periods_to_evaluation = calendar.periods + 1 - columns["calendar_period"]
    starts_a_year = periods_to_evaluation % calendar.periods_per_year == 0
    is_kept = columns.get(CLAIM_LEFT_OUT, 0) == 0
    paid = recent_paid(columns, np.flatnonzero(starts_a_year & is_kept), calendar)
    return paid[paid >= _LEAST_PAYMENT]


def _unmodelled(layers: list[Layer], columns: Mapping[str, Column], fitted: np.ndarray) -> float:
    """The payments and recoveries, without their signs, that are in none of the layers."""
    money_layers = [layer for layer in layers if layer.sign]
    modelled: Column = 0
    for layer in money_layers:
        modelled = modelled + layer.sign * columns[layer.name] * applies(layer, columns)
    if not money_layers:
        # The presets cover `size` and `recovery_size`, and no money column of the user's own.
        modelled = columns["size"] - columns["recovery_size"]
    return np.abs(columns["net_paid"] - modelled)[fitted].sum()


def _by_position(figures: list[float]) -> ValueCounts:
    return ValueCounts(np.arange(len(figures)), np.array(figures, float))


def _as_rows(counts: dict[str, ValueCounts]) -> pd.DataFrame:
    parts = counts.values()
    lengths = [len(part.values) for part in parts]
    return pd.DataFrame(
        {
            "what": pd.Categorical(list(counts)).repeat(lengths),
            "value": np.concatenate([part.values for part in parts]).astype(float),
            "count": np.concatenate([part.counts for part in parts]).astype(float),
        }
    )
