"""The tables by accident year: `ultimates`, and the weighted sums `selection` and `blend`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.book import Book
from hirem_spark.frames import with_whole_book
from hirem_spark.judgement.selection import SET_CLAIMS
from hirem_spark.methods.interface import ReservingMethod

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


def with_named_years(table: pd.DataFrame, years: AccidentYears) -> pd.DataFrame:
    """Name the accident years of a table that counts them back."""
    years_back = table["accident_year"].to_numpy(int)
    table = table.assign(accident_year=years.name(0) - years_back)
    if not years.calendar.dated:
        return table
    ends = np.array([years.end(back) for back in range(years_back.max(initial=0) + 1)], object)
    return table.assign(accident_period_end=ends[years_back])


def ledger_by_year(book: Book, unreported: pd.DataFrame | None) -> pd.DataFrame:
    """What no model has a part in, by segment and accident year. What is not known is NaN."""
    pieces = []
    for segment, accidents in book.accidents.items():
        expected = np.full(book.years, np.nan)
        if unreported is not None:
            own = unreported[unreported["segment"] == segment]
            expected = np.bincount(own["year"], own["claims"], book.years).astype(float)
        columns = {
            "segment": segment,
            "accident_year": np.arange(book.years),
            "paid": accidents.paid,
            "case_reserve": np.nan if accidents.case_reserves is None else accidents.case_reserves,
            "premium": book.by_year[segment]["premium"].to_numpy(),
            "reported_claims": accidents.count("claims"),
            "open_claims": accidents.count("open"),
            "unreported_claims": expected,
        }
        pieces.append(pd.DataFrame(columns))
    return pd.concat(pieces).set_index(["segment", "accident_year"])


def _with_ledger(rows: pd.DataFrame, ledger: pd.DataFrame) -> pd.DataFrame:
    """Keep the rows of the segments, and give each its year's figures."""
    rows = rows[rows["segment"].isin(ledger.index.levels[0])]
    return rows.join(ledger, on=["segment", "accident_year"])


def ultimates(by_year: pd.DataFrame, ledger: pd.DataFrame, years: AccidentYears) -> pd.DataFrame:
    """`by_year` has each model's `gross` outstanding, and the part of it that is `unreported`."""
    table = _with_ledger(by_year.rename(columns={"gross": "outstanding"}), ledger)
    case_reserve = table["case_reserve"].fillna(0)
    table["incurred"] = table["paid"] + case_reserve
    table["development"] = table["outstanding"] - table["unreported"] - case_reserve
    table["ultimate"] = table["paid"] + table["outstanding"]
    table["closed_claims"] = table["reported_claims"] - table["open_claims"]
    table["ultimate_claims"] = table["reported_claims"] + table["unreported_claims"]
    table = with_whole_book(table, ["model", "accident_year"])
    table["loss_ratio"] = table["ultimate"] / table["premium"].where(table["premium"] > 0)

    # Years before a segment's first accident have nothing to show.
    sizes = table[[*_ADDED_UP, "reported_claims"]].drop(columns="premium").abs().sum(axis=1)
    table = table[(sizes > 0) | (table["premium"] > 0)]
    columns = ["segment", "model", "accident_year", *_ADDED_UP, "loss_ratio", *_COUNTS]
    return with_named_years(table[columns].reset_index(drop=True), years)


def _added_up(shares: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Add the whole book, in which each weight is the segments' mean by the method's outstanding.

    So weight times outstanding adds up there too.
    """
    shares = shares.assign(weighted=shares["weight"] * shares["outstanding"], parts=1)
    table = with_whole_book(shares, keys)
    is_sum = (table["parts"] > 1) & (table["outstanding"] != 0)
    by_amount = table["weighted"] / table["outstanding"].where(is_sum)
    return table.assign(weight=by_amount.where(is_sum, table["weight"] / table["parts"]))


def selection(shares: pd.DataFrame, ledger: pd.DataFrame, years: AccidentYears) -> pd.DataFrame:
    """`shares` has each method's `outstanding` and `weight` in a blend or a selection."""
    keys = ["model", "accident_year", "method"]
    table = _added_up(_with_ledger(shares, ledger[["paid"]]), keys)
    # The change by set claim reserves is added to the others, and has no ultimate of its own.
    paid = table["paid"].where(table["method"] != SET_CLAIMS, 0)
    table = table.assign(ultimate=paid + table["outstanding"])

    owner = table.groupby(["segment", "model"], sort=False).ngroup()
    table = table.iloc[np.lexsort((-table["accident_year"], owner))]
    sizes = table[["outstanding", "paid"]].abs().sum(axis=1)
    is_begun = (
        sizes.groupby([table[key] for key in ("segment", "model", "accident_year")]).transform(
            "sum"
        )
        > 0
    )
    columns = ["segment", *keys, "outstanding", "ultimate", "weight"]
    return with_named_years(table.loc[is_begun, columns].reset_index(drop=True), years)


def blend(
    members: pd.DataFrame, shares: pd.DataFrame, methods: Sequence[ReservingMethod]
) -> pd.DataFrame:
    """The members side by side. `members` has the figures of their `rbns` or `total`."""
    keys = ["segment", "model", "member"]
    by_member = shares.rename(columns={"method": "member"}).groupby(keys, as_index=False)
    of_segments = by_member.agg(outstanding=("outstanding", "sum"), weight=("weight", "first"))
    table = members.join(_added_up(of_segments, keys[1:]).set_index(keys), on=keys)
    by_name = {method.name: method for method in methods}
    past = pd.DataFrame(
        [by_name[row.model].past_errors(row.member, row.segment) for row in table.itertuples()]
    )
    return table.join(past)[[*keys, "estimate", "weight", *past, "sd", "q05", "q95", "outstanding"]]
