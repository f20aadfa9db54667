"""The table `ultimates`: each accident year, from what is paid to what it will have cost."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hirem_spark.development.portfolio import Records
from hirem_spark.results.by_year import YearSplit
from hirem_spark.results.tables import with_named_years

_ADDED_UP = [
    *("paid", "case_reserve", "incurred", "development", "unreported", "outstanding", "ultimate"),
    "premium",
]
_COUNTS = [
    "reported_claims",
    "open_claims",
    "closed_claims",
    "unreported_claims",
    "ultimate_claims",
]


def _premium(records: Records, segment: str, years: int) -> np.ndarray:
    if records.premium is None:
        return np.full(years, np.nan)
    own = records.premium[records.premium["segment"] == segment]
    names = [records.accident_years.name(back) for back in range(years)]
    return np.asarray(own.groupby("accident_year")["premium"].sum().reindex(names))


def _ledger(records: Records, segment: str, split: YearSplit) -> pd.DataFrame:
    """What no model has a part in. What the input does not tell is NaN."""
    accidents = records.accidents[segment]
    unknown = np.full(accidents.years, np.nan)
    columns = {
        "segment": segment,
        "accident_year": np.arange(accidents.years),
        "paid": accidents.paid,
        "case_reserve": unknown if accidents.case_reserves is None else accidents.case_reserves,
        "premium": _premium(records, segment, accidents.years),
        "reported_claims": unknown if accidents.reported is None else accidents.reported.sum(0),
        "open_claims": unknown if accidents.open is None else accidents.open.sum(0),
        "unreported_claims": split.unreported_claims if split.has_unreported else unknown,
    }
    return pd.DataFrame(columns)


def ultimates(
    records: Records, splits: Mapping[str, YearSplit], reserves: pd.DataFrame
) -> pd.DataFrame:
    """`reserves` has each segment's and model's `reported` and `unreported` by years back."""
    ledger = pd.concat([_ledger(records, segment, one) for segment, one in splits.items()])
    # Older pandas does not keep the order in a merge.
    numbered = reserves.assign(position=np.arange(len(reserves)))
    table = numbered.merge(ledger, on=["segment", "accident_year"]).sort_values("position")
    case_reserve = table["case_reserve"].fillna(0)
    table["incurred"] = table["paid"] + case_reserve
    table["development"] = table["reported"] - case_reserve
    table["outstanding"] = table["reported"] + table["unreported"]
    table["ultimate"] = table["paid"] + table["outstanding"]
    table["closed_claims"] = table["reported_claims"] - table["open_claims"]
    table["ultimate_claims"] = table["reported_claims"] + table["unreported_claims"]

    if "all" not in splits:
        by_year = table.groupby(["model", "accident_year"], sort=False)
        whole = by_year[[*_ADDED_UP, *_COUNTS]].sum(min_count=1).reset_index()
        table = pd.concat([whole.assign(segment="all"), table], ignore_index=True)
    table["loss_ratio"] = table["ultimate"] / table["premium"].where(table["premium"] > 0)

    # Years before a segment's first accident have nothing to show.
    sizes = table[[*_ADDED_UP, "reported_claims"]].drop(columns="premium").abs().sum(axis=1)
    table = table[(sizes > 0) | (table["premium"] > 0)]
    columns = ["segment", "model", "accident_year", *_ADDED_UP, "loss_ratio", *_COUNTS]
    return with_named_years(table[columns].reset_index(drop=True), records.accident_years)
