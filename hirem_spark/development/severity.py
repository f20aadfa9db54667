"""A segment's largest claims: the curve that they follow, and the size from which one is capped.

A claim's size is what it has been paid, plus its case reserve.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.development.choices import CLAIM_LEFT_OUT

# The constants below are judgements.
# No claim counts in a fit for more than this share of all that its segment's claims count for...
_MOST_OF_COST = 0.01
# ... unless that would cap ordinary claims. The threshold is at least twice the size of the largest
# claim in a hundred, and of the fifth largest.
_TIMES_ORDINARY = 2
_ORDINARY_SHARE = 0.01
_LEAST_RANK = 5
# A claim of a lower rank is too small to raise the threshold above that share of the cost.
_RANKS_KEPT = round(_TIMES_ORDINARY / _MOST_OF_COST)
# The curve is fitted to so many claims, and to at most this share of them.
_CURVE_CLAIMS = 10
_CURVE_SHARE = 0.1
# One over the lowest Pareto index. From 1 on, a claim would have no mean size.
_HEAVIEST = 0.8
# The curve is added up in so many steps, which is exact to a thousandth.
_STEPS = 400


def largest_sizes(records: pd.DataFrame, is_state: np.ndarray) -> pd.DataFrame:
    """Give a bucket's largest claims today, each with the bucket's `peak`."""
    sizes = records["paid_to_date"].to_numpy() + np.nan_to_num(records.get("case_reserve", 0.0))
    is_counted = is_state & np.asarray(records.get(CLAIM_LEFT_OUT, 0) == 0)
    largest = np.sort(np.append(sizes[is_counted], 0))[-_RANKS_KEPT:]
    amounts = records.filter(["net_paid", "case_reserve"])
    peak = max(amounts[name].abs().max() for name in amounts)
    return pd.DataFrame({"size": largest, "peak": peak})


def largest_of_all(of_buckets: pd.DataFrame) -> pd.DataFrame:
    """Keep each segment's largest claims, out of those of every bucket."""
    rows = of_buckets.assign(
        peak=of_buckets.groupby("segment", observed=True)["peak"].transform("max")
    )
    rows = rows.sort_values(["segment", "size"], ascending=[True, False])
    return rows.groupby("segment", observed=True).head(_RANKS_KEPT).reset_index(drop=True)


@dataclass(frozen=True)
class Severity:
    """One segment's."""

    # The largest first. None is zero or less.
    sizes: np.ndarray
    # The largest payment of one claim in one period, or the largest case reserve.
    peak: float
    claims: int
    cost: float

    @classmethod
    def of_segment(cls, largest: pd.DataFrame, cohorts: pd.DataFrame) -> "Severity":
        sizes = largest["size"].to_numpy()
        cost = cohorts["paid"].sum() + cohorts["case_reserves"].sum()
        claims = int(cohorts["claims"].sum())
        return cls(sizes[sizes > 0], float(largest["peak"].max()), claims, float(cost))

    @property
    def threshold(self) -> float | None:
        """Where payments and case reserves are capped by default. A few claims have none."""
        if len(self.sizes) < _LEAST_RANK:
            return None
        rank = int(np.clip(_ORDINARY_SHARE * self.claims, _LEAST_RANK, len(self.sizes)))
        return float(max(self._share_of_capped_cost(), _TIMES_ORDINARY * self.sizes[rank - 1]))

    def _share_of_capped_cost(self) -> float:
        """Find the size that is the given share of the cost of all claims, once they stop at it.

        A giant claim then has no say in the threshold either.
        """
        capped = np.arange(min(len(self.sizes) + 1, round(1 / _MOST_OF_COST)))
        of_others = self.cost - np.append(0, np.cumsum(self.sizes))[capped]
        return float(np.min(_MOST_OF_COST * of_others / (1 - _MOST_OF_COST * capped)))

    @property
    def _fitted(self) -> np.ndarray:
        """The claims that the curve is fitted to, and last the one at which it starts."""
        return self.sizes[: min(_CURVE_CLAIMS, int(_CURVE_SHARE * self.claims)) + 1]

    def layer(self, retention: float, top: float = np.inf) -> tuple[float, float]:
        """Return what a book like this is expected to have in a layer, and its sum of squares.

        The curve is a Pareto distribution with Hill's (1975) estimate of the index. No claim on it
        costs more than the whole segment has.
        """
        if len(self._fitted) < 2:
            return 0.0, 0.0
        *larger, start = self._fitted
        heaviness = min(np.mean(np.log(np.array(larger) / start)), _HEAVIEST)
        lowest = max(retention, start)
        highest = min(top, self.cost)
        if heaviness <= 0 or highest <= lowest:
            return 0.0, 0.0
        edges = np.geomspace(lowest, highest, _STEPS + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        slices = len(larger) * (middles / start) ** (-1 / heaviness) * np.diff(edges)
        return float(slices.sum()), float(2 * slices @ (middles - retention))

    def unseen_share(self, retention: float) -> float:
        """Give the share of the cost that is expected above a retention, beyond what was seen.

        The curve counts in full where no claim has reached the retention, and not at all where
        all of its own claims have.
        """
        larger = self._fitted[:-1]
        if not len(larger) or self.cost <= 0:
            return 0.0
        expected, _ = self.layer(retention)
        seen = np.maximum(larger - retention, 0).sum()
        return float(np.mean(larger <= retention) * max(expected - seen, 0) / self.cost)


@dataclass(frozen=True)
class Load:
    """What is added to the projection of a segment's capped claims. A fitted model keeps it."""

    threshold: float
    # As in `Cap`.
    is_by_period: bool
    # The excess per unit of capped payments: on reported claims by development period, of which
    # the last holds from there on, and on unreported claims.
    by_dev: list[float]
    on_unreported: float
    # The excess that the severity curve expects per unit. It counts only in the range.
    on_curve: float
    # The variance of the excess per unit of its mean, and the error of the log of its level.
    dispersion: float
    error: float
    # The share of an excess in case reserves that is left after a year.
    held_decay: float
