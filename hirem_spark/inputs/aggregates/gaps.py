"""Empty increments and absent origins. They count as nothing, unless that is hard to believe."""

import numpy as np
import pandas as pd

from hirem_spark.inputs.aggregates.axes import Timing
from hirem_spark.inputs.findings import stop
from hirem_spark.inputs.patterns import MATERIAL

# A sum of payments whose standard deviation is below a third of its mean has more than nine of them
# on average, and so is not nothing by chance. It takes so many values, and this share of all those
# that there should be, to show that. The last two are judgements.
_STEADY = 1 / 3
_FEWEST_VALUES = 4
_MOSTLY_THERE = 0.75
# How many gaps a message names.
_MOST_NAMED = 5


def _steady_level(values: pd.Series) -> float:
    """The median of the values, or 0 if they are so few or so uneven that one may well be 0."""
    is_many = values.count() >= max(_FEWEST_VALUES, _MOSTLY_THERE * len(values))
    is_steady = is_many and values.std() < _STEADY * values.mean()
    return float(values.median()) if is_steady else 0.0


def _reserves(cells: pd.DataFrame) -> pd.Series:
    """Each origin's by the chain ladder, from one segment's running totals. It only sizes a gap."""
    by_age = cells.assign(age=cells["valuation"] - cells["origin"])
    paid = by_age.pivot(index="origin", columns="age", values="paid")
    paid = paid.interpolate(axis=1, limit_area="inside")
    after = paid.shift(-1, axis=1)
    factors = after.where(paid.notna()).sum() / paid.where(after.notna()).sum()
    to_ultimate = factors.where(np.isfinite(factors), 1.0)[::-1].cumprod()
    latest = by_age.dropna(subset=["paid"]).groupby("origin").last()
    return latest["paid"] * (latest["age"].map(to_ultimate) - 1)


def _observed(cells: pd.DataFrame, timing: Timing) -> pd.DataFrame:
    """Without the lower half of a full square, which would leave no reserve."""
    return cells[cells["valuation"] < cells["origin"].max() + timing.span]


def _stop(gaps: list[str], what: str, change: float, reserve: float) -> Exception:
    more = f", and {len(gaps) - _MOST_NAMED} more" if len(gaps) > _MOST_NAMED else ""
    return stop(
        "incomplete_periods",
        f"The triangles have no {what} for {', '.join(gaps[:_MOST_NAMED])}{more}. Amounts like "
        f"their neighbours' would move {change:,.0f} of a reserve of about {reserve:,.0f}.",
    )


def _likely_increments(cells: pd.DataFrame) -> pd.Series:
    """What each of a segment's cells would hold, by its origin's size and its age's usual level."""
    age = cells["valuation"] - cells["origin"]
    usual = cells["paid"].groupby(age).transform("median").where(cells["paid"].notna())
    sums = pd.DataFrame({"own": cells["paid"], "usual": usual}).groupby(cells["origin"]).sum()
    # A cell is measured by the origin's other cells, or every origin would seem usual.
    others_paid = cells["origin"].map(sums["own"]) - cells["paid"].fillna(0)
    others_usual = cells["origin"].map(sums["usual"]) - usual.fillna(0)
    size = (others_paid / others_usual).where((others_paid > 0) & (others_usual > 0))
    by_age = (cells["paid"] / size)[size.notna()].groupby(age)
    return size * age.map(by_age.agg(_steady_level))


def refuse_empty_increments(increments: pd.DataFrame, timing: Timing) -> None:
    """Stop if the empty cells would move the reserve, had they the usual amounts.

    Those before a segment's first valuation are a matter of where the history starts.
    """
    reserve = change = 0.0
    gaps = []
    for segment, cells in _observed(increments, timing).groupby("segment"):
        first = cells["valuation"][cells["paid"].notna()].min()
        likely = _likely_increments(cells).where(cells["valuation"] >= first)
        reserves = []
        for paid in (cells["paid"], cells["paid"].fillna(likely)):
            totals = paid.fillna(0).groupby(cells["origin"]).cumsum()
            reserves.append(_reserves(cells.assign(paid=totals)))
        reserve += reserves[0].sum()
        # That one origin's error offsets another's is luck.
        change += (reserves[1] - reserves[0]).abs().sum()
        for gap in cells[cells["paid"].isna() & (likely > 0)].itertuples():
            origin = timing.origin_name(segment, gap.origin)
            gaps.append(f"{origin} at {timing.named(gap.valuation)}")
    if change > MATERIAL * abs(reserve):
        raise _stop(gaps, "increment", change, reserve)


def refuse_absent_origins(totals: pd.DataFrame, timing: Timing) -> None:
    """Stop if origins are missing here and there, between ones whose reserves are not small."""
    reserve = change = 0.0
    gaps = []
    for segment, cells in _observed(totals, timing).groupby("segment"):
        reserves = _reserves(cells)
        reserve += reserves.sum()
        every = np.arange(cells["origin"].min(), cells["origin"].max() + 1, timing.span)
        absent = np.setdiff1d(every, reserves.index)
        if len(reserves) >= max(_FEWEST_VALUES, _MOSTLY_THERE * len(every)):
            change += np.interp(absent, reserves.index, reserves).sum()
            gaps += [timing.origin_name(segment, month) for month in absent]
    if abs(change) > MATERIAL * abs(reserve):
        raise _stop(gaps, "amounts", change, reserve)
