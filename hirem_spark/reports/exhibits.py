"""The exhibits as a reader sees them, the same in the report, the workbook and the terminal."""

import numpy as np
import pandas as pd

from hirem_spark.reports.formats import heading, main_quantity
from hirem_spark.reports.subject import Subject, rows_of
from hirem_spark.results.projection import OUTSTANDING

YEAR = "accident year"
TOTAL = "Total"
LOSS_RATIO = "loss ratio %"
AMOUNTS = {
    "paid": "paid",
    "case_reserve": "case reserves",
    "incurred": "incurred",
    "development": "further development",
    "unreported": "unreported",
    "outstanding": "outstanding",
    "ultimate": "ultimate",
    "premium": "premium",
}
COUNTS = {
    "reported_claims": "reported claims",
    "open_claims": "open claims",
    "unreported_claims": "unreported claims",
    "ultimate_claims": "ultimate claims",
}
_BASES = {
    "gross": "Gross, undiscounted",
    "gross_discounted": "Gross, discounted",
    "net": "Net of reinsurance, undiscounted",
    "net_discounted": "Net of reinsurance, discounted",
}
_CHANGES = [
    "previous_ultimate",
    "experience",
    "horizon",
    "assumptions",
    "judgement",
    "ultimate",
    "paid_since",
]
# These are shown even where they are 0.
_MAIN_LINES = (
    "opening reserve",
    "prior-year development",
    "current year's cost",
    "closing reserve",
)


def ultimates(subject: Subject, segment: str = "all") -> pd.DataFrame:
    """Those of the headline's model, without a total. A column that says nothing is left out."""
    rows = rows_of(subject.tables["ultimates"], segment=segment, model=subject.signed)
    shown = rows[["accident_year", *AMOUNTS, *COUNTS]].dropna(axis=1, how="all")
    if "case_reserve" not in shown:
        shown = shown.drop(columns="incurred")
    if "unreported_claims" not in shown:
        shown = shown.drop(columns="unreported")
    if "case_reserve" not in shown and "unreported" not in shown:
        shown = shown.drop(columns="development")

    names = {"accident_year": YEAR} | AMOUNTS | COUNTS
    if "case_reserve" not in shown:
        names["development"] = "on reported claims"
    shown = shown.rename(columns=names).astype({YEAR: str})
    # The changes are by the previous run's accident years, which may not be these.
    has_same_years = "previous_year_end" not in set(subject.notes["code"])
    has_moved = subject.moved == subject.signed and has_same_years
    if has_moved and segment in set(subject.tables["ultimate_changes"]["segment"]):
        changes = rows_of(subject.tables["ultimate_changes"], segment=segment, model=subject.signed)
        by_year = changes.set_index(changes["accident_year"].astype(str))["change"]
        place = shown.columns.get_loc("ultimate") + 1
        shown.insert(place, "change in ultimate", shown[YEAR].map(by_year).fillna(0))
    return shown.reset_index(drop=True)


def added_up(rows: pd.DataFrame, label: str) -> pd.DataFrame:
    """One row, whose first column is the label."""
    sums = rows.iloc[:, 1:].sum(min_count=1).to_frame().T
    sums.insert(0, rows.columns[0], label)
    return sums


def with_total(by_year: pd.DataFrame, most_years: int | None = None) -> pd.DataFrame:
    """With the loss ratios too. Years beyond the latest `most_years` share a row."""
    pieces = [by_year]
    if most_years and len(by_year) > most_years:
        older = by_year.iloc[: -most_years + 1]
        pieces = [added_up(older, f"to {older[YEAR].iloc[-1]}"), by_year.iloc[len(older) :]]
    table = pd.concat([*pieces, added_up(by_year, TOTAL)], ignore_index=True)
    if "premium" not in table:
        return table

    # A year without a premium has no part in a ratio.
    known = by_year["ultimate"].where(by_year["premium"] > 0, 0)
    ultimate = table["ultimate"].copy()
    ultimate.iloc[-1] = known.sum()
    if len(pieces) > 1:
        ultimate.iloc[0] = known.iloc[: len(by_year) - len(pieces[1])].sum()
    ratios = 100 * ultimate / table["premium"].where(table["premium"] > 0)
    table.insert(table.columns.get_loc("premium") + 1, LOSS_RATIO, ratios)
    return table


def methods(subject: Subject) -> pd.DataFrame:
    """Each model's outstanding, with its range."""
    rows = subject.whole_book("reserve", quantity=OUTSTANDING)
    shown = rows[["model", "estimate", "q05", "q95"]].reset_index(drop=True)
    return shown.rename(columns={"model": "method", "estimate": "outstanding"})


def members(subject: Subject) -> pd.DataFrame:
    """The leading blend's, each with what a judgement has added to the blend itself."""
    rows = rows_of(subject.tables["blend"], model=subject.lead)
    whole_book = rows_of(rows, segment="all")
    parts = rows[rows["segment"] != "all"] if subject.segments else rows
    quantity = main_quantity(subject.tables["reserve"])
    blend = subject.whole_book("reserve", model=subject.lead, quantity=quantity)["estimate"].item()
    added = blend - parts["estimate"] @ parts["weight"]
    figures = {
        "method": whole_book["member"],
        **{name: whole_book[name] + added for name in ("estimate", "q05", "q95")},
        "weight %": 100 * whole_book["weight"],
        "past error %": whole_book["holdout_error"],
        "past bias %": whole_book["holdout_bias"],
    }
    return pd.DataFrame(figures)


def bases(subject: Subject) -> pd.DataFrame:
    """The headline on each basis that was asked for."""
    rows = subject.whole_book("valuation", model=subject.signed, quantity=OUTSTANDING)
    shown = rows[["basis", "estimate", "q05", "q95", "q995", "risk_adjustment"]]
    shown = shown.assign(basis=shown["basis"].map(_BASES)).reset_index(drop=True)
    return shown.rename(columns={"estimate": "best estimate"})


def one_year(subject: Subject) -> pd.DataFrame:
    """Each model's one-year view, beside its view to the end."""
    whole = subject.whole_book("reserve", quantity=OUTSTANDING).set_index("model")
    rows = subject.whole_book("one_year").set_index("model")
    figures = {
        "one year: standard deviation": rows["sd"],
        "one year: 99.5% loss": rows["q995"],
        "to the end: standard deviation": whole["sd"],
        "to the end: 99.5% loss": whole["q995"] - whole["estimate"],
    }
    return pd.DataFrame(figures).loc[whole.index].rename_axis("method").reset_index()


def movement(subject: Subject, basis: str = "gross") -> pd.DataFrame:
    """From the previous outstanding to today's. Empty without that basis."""
    rows = subject.whole_book("movement", model=subject.moved, quantity=OUTSTANDING, basis=basis)
    is_payment = rows["line"].str.startswith("payments")
    rows = rows.assign(line=rows["line"].mask(is_payment, "payments"))
    lines = rows.groupby("line", sort=False, as_index=False)["amount"].sum()
    is_shown = lines["line"].isin(_MAIN_LINES) | (lines["amount"].round() != 0)
    words = {"assumptions": "change of assumptions", "judgement": "change of judgement"}
    return lines[is_shown].replace({"line": words}).reset_index(drop=True)


def ultimate_changes(subject: Subject) -> pd.DataFrame:
    """By accident year and cause. A cause that has changed nothing is left out."""
    rows = subject.whole_book("ultimate_changes", model=subject.moved)
    shown = rows[[name for name in _CHANGES if rows[name].round().any()]].rename(columns=heading)
    shown.insert(0, YEAR, rows["accident_year"].astype(str))
    return shown


def judgement(subject: Subject) -> pd.DataFrame:
    """From the leading model's own figure to the headline. Empty without any judgement."""
    if "judgement" not in subject.tables:
        return pd.DataFrame(columns=["step", "reason", "amount"])
    rows = subject.whole_book("judgement", model=subject.signed)
    segments = (" (" + rows["entry_segment"] + ")").where(rows["entry_segment"] != "all", "")
    start = "as it was fitted" if subject.has_stored_judgement else "without judgement"
    steps = [
        (f"The figure of {subject.lead}, {start}", "", rows["before"].iloc[0]),
        *zip(rows["description"] + segments, rows["reason"], rows["effect"], strict=True),
        ("The reserve", "", rows["after"].iloc[-1]),
    ]
    return pd.DataFrame(steps, columns=["step", "reason", "amount"])


def _by_period(rows: pd.DataFrame, figure: str) -> pd.DataFrame:
    origin = "accident_period_end" if "accident_period_end" in rows else "accident_period"
    wide = rows.pivot(index=origin, columns="dev", values=figure)
    return wide.set_axis(wide.index.astype(str).rename(heading(origin))).rename_axis(columns=None)


def on_link_ratios(subject: Subject) -> str:
    """What a reader must know who works the ratios out from the triangle."""
    keys = set(subject.tables["judgement"]["key"]) if "judgement" in subject.tables else set()
    changes = {"inflation_index": "restated by the price index", "large_claims": "capped"}
    made = [words for key, words in changes.items() if key in keys]
    return f", with the amounts {' and '.join(made)}" if made else ""


def accident_triangle(subject: Subject, measure: str, segment: str = "all") -> pd.DataFrame:
    """Cumulative, with a column for each development period. Empty without that measure."""
    rows = rows_of(subject.tables["accident_triangles"], segment=segment, measure=measure)
    return _by_period(rows, "value").rename(columns=str).reset_index()


def link_ratios(subject: Subject, measure: str, segment: str = "all") -> pd.DataFrame:
    """With their average and, where a judgement departs from it, the factors that are used."""
    rows = rows_of(subject.tables["link_ratios"], segment=segment, measure=measure)
    wide = _by_period(rows, "link_ratio")
    if wide.empty:
        return wide
    factors = rows.groupby("dev")[["average", "factor"]].first()
    wide.loc["Volume average"] = factors["average"]
    if not np.allclose(factors["average"], factors["factor"]):
        wide.loc["Used"] = factors["factor"]
    return wide.rename(columns=lambda dev: f"{dev} to {dev + 1}").reset_index()
