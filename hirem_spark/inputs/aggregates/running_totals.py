"""Whether a triangle's amounts are running totals, and making them so."""

import re

import numpy as np
import pandas as pd

from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates.checks import unsettled
from hirem_spark.inputs.aggregates.measures import MEASURES
from hirem_spark.inputs.aggregates.table import SmallTable
from hirem_spark.inputs.proposal.names import words
from hirem_spark.inputs.sources import names_of

KEY = ["segment", "origin", "valuation"]
ORIGIN_KEY = KEY[:2]
# Judgements. Running totals fall in up to the first share of their steps for no special reason.
# With recoveries they fall more often, but give back no more than the second share of their peak.
# Increments have lost more than the third share of their peak once they have run for a while.
_USUAL_FALLS = 1 / 3
_RECOVERED = 0.15
_DIED_DOWN = 0.5
# No increment of incurred is as large as all that was paid in this share of the cells. A judgement.
_MOSTLY = 0.9
_SAYS_CUMULATIVE = r"\bcum|\bkum|to date|\b[il]td\b"
_SAYS_INCREMENTAL = r"\bincr|movement"


def refuse_credits(table: SmallTable, cells: pd.DataFrame) -> None:
    """Stop where `sign` is unset, and the amounts are mostly negative."""
    paid = cells["paid"]
    if paid.sum() < 0 and (paid < 0).sum() > (paid > 0).sum():
        problem = f"Most amounts of input.{table.name} are negative."
        choices = "-1 if payments are booked as credits, or else to 1"
        raise unsettled(table.key("sign"), -1, problem, choices, is_evident=True)


def _falls(cells: pd.DataFrame) -> tuple[float, float]:
    """The share of the steps that fall, and the share of their peak that origins have lost."""
    paid = cells.dropna(subset=["paid"]).groupby(ORIGIN_KEY)["paid"]
    steps = paid.diff().dropna()
    steps = steps[steps != 0]
    is_older = paid.size() >= paid.size().median()
    peak = paid.max().clip(lower=0)[is_older].sum()
    lost = 1 - paid.last()[is_older].sum() / peak if peak else 0.0
    return float((steps < 0).mean()) if len(steps) else 0.0, lost


def look_cumulative(cells: pd.DataFrame) -> bool:
    """Whether the paid amounts, in the order of the KEY, hardly ever fall."""
    return _falls(cells)[0] <= 1 - _MOSTLY


def refuse_increments(table: SmallTable, cells: pd.DataFrame) -> None:
    """Stop where `amounts` is unset, and the paid amounts may not be running totals."""
    falls, lost = _falls(cells)
    heading = words(" ".join(names_of(table.source, "paid")))
    says_incremental = re.search(_SAYS_INCREMENTAL, heading) is not None
    says_cumulative = re.search(_SAYS_CUMULATIVE, heading) is not None
    is_plain = falls <= _USUAL_FALLS or lost <= (_DIED_DOWN if says_cumulative else _RECOVERED)
    shown = f"fall in {falls:.0%} of their steps"
    if is_plain and not says_incremental:
        table.findings.add("formats", 1, examples=[f"{table.name}: running totals, which {shown}"])
        return
    raise unsettled(
        table.key("amounts"),
        "incremental",
        f"The amounts of input.{table.name} {shown}, and end {lost:.0%} below their peak.",
        "incremental if each is one period's, or to cumulative if they are running totals",
        is_evident=says_incremental or (lost > _DIED_DOWN and not says_cumulative),
    )


def refuse_cumulative_incurred(cells: pd.DataFrame) -> None:
    """Stop on running totals of incurred among increments of paid."""
    of_origin = cells.fillna({"paid": 0}).groupby(ORIGIN_KEY)["paid"]
    paid_so_far = of_origin.cumsum()
    is_later = (of_origin.cumcount() > 0) & (paid_so_far > 0)
    if is_later.sum() > 1 and (cells["incurred"] >= paid_so_far)[is_later].mean() > _MOSTLY:
        raise InputError(
            "input.triangles.amounts is incremental, but `incurred` is a running total: it covers "
            "all that was paid so far. Give both columns as increments, or both as running totals."
        )


def refuse_further_increments(cells: pd.DataFrame, measure: str) -> None:
    """Stop where a further source has no `amounts`, and case reserves are often negative."""
    case_reserves = cells[measure] - cells["paid"] if measure == "incurred" else cells[measure]
    if (case_reserves < 0).mean() > _USUAL_FALLS:
        raise unsettled(
            ("input", "triangles", measure, "amounts"),
            "incremental",
            f"As running totals, input.triangles.{measure} would leave negative case reserves.",
            "incremental if each amount is one period's, or else to cumulative",
            is_evident=True,
        )


def _all_valuations(cells: pd.DataFrame, span: int, is_list: bool) -> np.ndarray:
    """Those of the cells, and any that are missing from their usual step."""
    valued = np.unique(cells["valuation"])
    steps = np.diff(valued)
    step = np.gcd.reduce([span, *steps])
    if len(steps) and not is_list:
        step = np.gcd(span, np.bincount(steps).argmax())
    first = valued[0] - (valued[0] - cells["origin"].min() + span - 1) // step * step
    return np.union1d(valued, np.arange(first, valued[-1], step))


def with_every_cell(cells: pd.DataFrame, span: int, is_list: bool) -> pd.DataFrame:
    """Increments with an empty row for each cell that is missing inside a segment's triangle.

    A triangle may end at some age, while a list of payments says that nothing more was paid.
    """
    valued = pd.DataFrame({"valuation": _all_valuations(cells, span, is_list)})
    every = cells[ORIGIN_KEY].drop_duplicates().merge(valued, how="cross")
    age = every["valuation"] - every["origin"]
    oldest = (cells["valuation"] - cells["origin"]).groupby(cells["segment"]).max()
    is_inside = (age > -span) & (is_list | (age <= every["segment"].map(oldest)))
    return every[is_inside].merge(cells, on=KEY, how="left").sort_values(KEY, ignore_index=True)


def cumulated(increments: pd.DataFrame) -> pd.DataFrame:
    """Running totals, with 0 for an empty cell. Case reserves that never fall below 0 are such."""
    names = [name for name in MEASURES if name in increments]
    if "case_reserve" in names and not (increments["case_reserve"] < 0).any():
        names.remove("case_reserve")
    filled = increments.fillna(dict.fromkeys(MEASURES, 0.0))
    return filled.assign(**filled.groupby(ORIGIN_KEY)[names].cumsum())
