"""The exhibits as a reader sees them, the same in the report, the workbook and the terminal."""

from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.projection import OUTSTANDING
from hirem_spark.reports import charts
from hirem_spark.reports.formats import YEAR, heading
from hirem_spark.reports.subject import Subject, rows_of

TOTAL = "Total"
LOSS_RATIO = "loss ratio %"
WEIGHTED = "weighted outstanding"
AMOUNTS = {
    "paid": "paid",
    "case_reserve": "case reserves",
    "incurred": "incurred",
    "ibnr": "IBNR",
    "unreported": "of which unreported",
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
# What a reader can go through on a page.
_MOST_CAPPED = 50
# These are shown even where they are 0.
_MAIN_LINES = (
    "opening reserve",
    "prior-year development",
    "current year's cost",
    "closing reserve",
)
# The lines of `bridge` that split the movement's development and cost. It repeats the others.
_CAUSES = ("experience on known claims", "new claims", "refit", "selection")
# The methods of `selection` that are no model.
_SET_BY_HAND = {"amount": "selected amount", "claim_reserves": "set claim reserves"}
_FIGURES = ["estimate", "sd", "q05", "q95", "q995"]
# Judgements of how many claims a reader goes through.
_MOST_MOVERS = 10
_MOST_CLAIMS = 15
# The last share of the cash flows, which runs on for many periods, gets no rows of its own.
_LAST_SHARE = 0.01


def parts(subject: Subject) -> pd.DataFrame:
    """The headline on reported and on unreported claims. Empty where they are not told apart."""
    years = subject.whole_book("ultimates", model=subject.signed)
    if years["unreported_claims"].isna().all():
        return pd.DataFrame(columns=["part", "amount"])
    outstanding = subject.headline["estimate"]
    unreported = years["unreported"].sum()
    lines = [
        ("On reported claims", outstanding - unreported),
        ("On unreported claims", unreported),
        ("Outstanding", outstanding),
    ]
    return pd.DataFrame(lines, columns=["part", "amount"])


def on_the_tail(subject: Subject) -> str:
    """A sentence on how much of the headline is tail. A selection has its methods' tails."""
    rows = subject.whole_book("tail_basis")
    tails = rows.loc[rows["model"].isin(subject.sources), "estimate"]
    if not tails.round().any():
        return ""
    amounts = " to ".join(dict.fromkeys(f"{end:z,.0f}" for end in (tails.min(), tails.max())))
    about = "About" if subject.signed == subject.lead else "By the selected methods, about"
    return (
        f"{about} {amounts} is tail: it is paid beyond the oldest age in the data, so it is an "
        "assumption."
    )


def ultimates(subject: Subject, segment: str = "all") -> pd.DataFrame:
    """Those of the headline's model, without a total. A column that says nothing is left out."""
    rows = subject.rows("ultimates", segment, model=subject.signed)
    rows = rows.assign(ibnr=rows["outstanding"] - rows["case_reserve"])
    shown = rows[["accident_year", *AMOUNTS, *COUNTS]].dropna(axis=1, how="all")
    if "case_reserve" not in shown:
        shown = shown.drop(columns="incurred")
    if "unreported_claims" not in shown:
        shown = shown.drop(columns="unreported")
    if "ibnr" not in shown and "unreported" in shown:
        shown.insert(shown.columns.get_loc("unreported"), "outstanding", shown.pop("outstanding"))

    shown = shown.rename(columns={"accident_year": YEAR} | AMOUNTS | COUNTS).astype({YEAR: str})
    if subject.has_comparable_years:
        changes = subject.rows("ultimate_changes", segment, model=subject.signed)
        if len(changes):
            by_year = changes.set_index(changes["accident_year"].astype(str))["change"]
            place = shown.columns.get_loc("ultimate") + 1
            shown.insert(place, "change in ultimate", shown[YEAR].map(by_year).fillna(0))
    return shown.reset_index(drop=True)


def added_up(rows: pd.DataFrame, label: str) -> pd.DataFrame:
    """One row, whose first column is the label."""
    amounts = rows.iloc[:, 1:].to_numpy(float)
    totals = np.where(np.isnan(amounts).all(axis=0), np.nan, np.nansum(amounts, axis=0))
    sums = pd.DataFrame([totals], columns=rows.columns[1:])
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


def members(subject: Subject, model: str, segment: str = "all") -> pd.DataFrame:
    """A blend's members, with their whole liability, their weights and their past errors."""
    names = {
        "member": "member",
        "outstanding": "outstanding",
        "weight": "weight %",
        "holdout_error": "past error %",
        "holdout_bias": "past bias %",
    }
    rows = subject.rows("blend", segment, model=model).filter(items=list(names))
    return rows.assign(weight=100 * rows["weight"]).rename(columns=names)


def selection(subject: Subject, model: str) -> pd.DataFrame:
    """A row for each accident year and method. The weighted outstanding adds up to the model's."""
    rows = subject.whole_book("selection", model=model)
    rows = rows[rows["method"].isin(rows.loc[rows["weight"] != 0, "method"])]
    rows = rows.sort_values("accident_year", kind="stable")
    figures = {
        "method": rows["method"].replace(_SET_BY_HAND),
        YEAR: rows["accident_year"].astype(str),
        "outstanding": rows["outstanding"],
        "weight": rows["weight"],
        WEIGHTED: rows["weight"] * rows["outstanding"],
    }
    return pd.DataFrame(figures)


def selection_by_method(subject: Subject, model: str) -> pd.DataFrame:
    """What each method gives to the model's outstanding, with the total."""
    rows = selection(subject, model).groupby("method", sort=False, as_index=False)[WEIGHTED].sum()
    return pd.concat([rows, added_up(rows, TOTAL)], ignore_index=True)


def selection_grids(subject: Subject, model: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The outstanding with its weighted sum, and the weights: years down and methods across."""
    rows = selection(subject, model)
    grid = rows.set_index([YEAR, "method"]).unstack()
    years = rows[YEAR].unique()
    names = rows["method"].unique()
    amounts = grid["outstanding"].loc[years, names]
    amounts["weighted sum"] = grid[WEIGHTED].sum(axis=1)
    return amounts.reset_index(), grid["weight"].loc[years, names].reset_index()


def disagreement(subject: Subject) -> str:
    """A sentence on the lowest and highest method: a blend's members, or else the job's models."""
    if subject.members and subject.lead in subject.weighted_models:
        totals = members(subject, subject.lead).set_index("member")["outstanding"]
        by_year = subject.whole_book("selection", model=subject.lead)
    else:
        totals = methods(subject).set_index("method")["outstanding"]
        by_year = subject.whole_book("ultimates").rename(columns={"model": "method"})
    lowest = totals.idxmin()
    highest = totals.idxmax()
    if round(totals[highest] - totals[lowest]) == 0:
        return "The methods agree."
    wide = by_year.pivot(index="accident_year", columns="method", values="outstanding")
    wide = wide.reindex(columns=[lowest, highest]).fillna(0)
    gaps = wide[highest] - wide[lowest]
    return (
        f"The methods run from {totals[lowest]:,.0f} ({lowest}) to {totals[highest]:,.0f} "
        f"({highest}), and these two differ most on accident year {gaps.idxmax()}, "
        f"by {gaps.max():,.0f}."
    )


def methods_chart(subject: Subject) -> Any:
    """The job's models with their ranges, and then the leading blend's other members."""
    shown = methods(subject)
    if subject.members:
        rows = members(subject, subject.lead).rename(columns={"member": "method"})
        shown = pd.concat([shown, rows[["method", "outstanding"]]]).drop_duplicates("method")
    return charts.ranges(shown, subject.signed)


def spread(subject: Subject) -> pd.DataFrame:
    """Each model's outstanding, with its spread by process and by parameters."""
    rows = subject.whole_book("reserve", quantity=OUTSTANDING)
    return rows[["model", *_FIGURES, "sd_process", "sd_parameter"]]


def distribution_chart(subject: Subject) -> Any:
    """The paths of the headline, before those of the other models."""
    paths = rows_of(subject.tables["path_totals"], quantity=OUTSTANDING)
    return charts.distribution(paths, spread(subject), subject.signed, subject.palette)


def by_segment(subject: Subject) -> pd.DataFrame:
    """Each model's outstanding in each segment."""
    return rows_of(subject.tables["reserve"], quantity=OUTSTANDING)[["segment", "model", *_FIGURES]]


def bases(subject: Subject) -> pd.DataFrame:
    """The headline on each basis that was asked for."""
    rows = subject.whole_book("valuation", model=subject.signed, quantity=OUTSTANDING)
    shown = rows[["basis", "estimate", "q05", "q95", "q995", "risk_adjustment"]]
    shown = shown.assign(basis=shown["basis"].map(_BASES)).reset_index(drop=True)
    return shown.rename(columns={"estimate": "best estimate"})


def risk(subject: Subject) -> pd.DataFrame:
    """The headline's risk measures, with a row for each basis."""
    bases = subject.whole_book("valuation", model=subject.signed, quantity=OUTSTANDING)
    table = bases.set_index("basis")[["estimate", "risk_adjustment"]].copy()
    rows = subject.whole_book("risk", model=subject.signed, quantity=OUTSTANDING)
    for level, measures in rows.set_index("basis").groupby("level"):
        table[f"VaR {100 * level:g}"] = measures["value_at_risk"]
        table[f"TVaR {100 * level:g}"] = measures["tail_value_at_risk"]
    return table.rename(index=heading).reset_index()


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


def tail(subject: Subject) -> pd.DataFrame:
    """Each model's tail for the whole book, and the leading model's in each segment."""
    rows = subject.tables["tail_basis"]
    rows = rows[(rows["segment"] == "all") | (rows["model"] == subject.lead)]
    figures = {
        "segment": rows["segment"],
        "model": rows["model"],
        "estimate": rows["estimate"],
        "sd": rows["sd"],
        "share %": 100 * rows["share"],
        "rests on": rows["basis"],
        "open claims": rows["open_claims"],
        "case reserves": rows["case_reserves"],
        "decay %": 100 * rows["yearly_decay"],
    }
    return _without_lone_segment(subject, pd.DataFrame(figures).dropna(axis=1, how="all"))


def tail_views(subject: Subject) -> pd.DataFrame:
    """Each segment's views of the tail, as factors with their errors and weights."""
    rows = subject.tables["tail_views"]
    figures = {"tail factor": rows["tail_factor"], "error": rows["error"], "weight": rows["weight"]}
    return _without_lone_segment(subject, rows[["segment", "view"]].assign(**figures))


def capped_claims(subject: Subject, most: int | None = _MOST_CAPPED) -> pd.DataFrame:
    """The claims that were capped in the fit, with the largest excess first."""
    rows = subject.tables["large_claims"].sort_values("excess", ascending=False, kind="stable")
    rows = rows.assign(accident_year=rows["accident_year"].astype(str)).drop(columns="open")
    return _without_lone_segment(subject, rows[:most])


def on_capped_claims(subject: Subject) -> pd.DataFrame:
    """What the excess adds to the leading model, in each segment that has one."""
    return rows_of(subject.tables["notes"], code="large_claims_capped", model=subject.lead)


def _without_lone_segment(subject: Subject, rows: pd.DataFrame) -> pd.DataFrame:
    return rows if subject.segments else rows.drop(columns="segment", errors="ignore")


def _early_cash_flows(subject: Subject) -> tuple[pd.DataFrame, str]:
    """Every model's, up to the headline's last, small payments, and their periods' column."""
    flows = subject.whole_book("outstanding_cash_flows", quantity=OUTSTANDING)
    sizes = rows_of(flows, model=subject.signed).set_index("future_period")["estimate"].abs()
    still_to_pay = sizes[::-1].cumsum()
    periods = still_to_pay.index[still_to_pay > _LAST_SHARE * sizes.sum()]
    column = "period_end" if "period_end" in flows else "future_period"
    return flows[flows["future_period"].isin(periods)], column


def cash_flows(subject: Subject) -> pd.DataFrame:
    """The headline by future period, without its last, small payments."""
    flows, period = _early_cash_flows(subject)
    return rows_of(flows, model=subject.signed)[[period, "estimate", "q05", "q95"]]


def cash_flows_by_segment(subject: Subject) -> pd.DataFrame:
    """The headline in every future period, with a column for each segment and a total."""
    flows = rows_of(
        subject.tables["outstanding_cash_flows"], model=subject.signed, quantity=OUTSTANDING
    )
    period = "period_end" if "period_end" in flows else "future_period"
    wide = flows.pivot(index=period, columns="segment", values="estimate")
    wide = wide[["all", *subject.segments]].rename(columns={"all": "the whole book"})
    wide = wide.set_axis(wide.index.astype(str)).reset_index(allow_duplicates=True)
    return pd.concat([wide, added_up(wide, TOTAL)], ignore_index=True)


def cash_flows_chart(subject: Subject) -> Any:
    """The same, beside the other models'."""
    flows, period = _early_cash_flows(subject)
    return charts.bars(flows, period, "estimate", heading(period), subject.palette)


def largest_claims(subject: Subject, most: int | None = _MOST_CLAIMS) -> pd.DataFrame:
    """The leading model's largest claim reserves. Empty if it has none."""
    claims = rows_of(subject.tables["claim_reserves"], model=subject.lead)
    largest = claims.sort_values(OUTSTANDING, ascending=False, kind="stable")[:most]
    largest = largest.assign(status=largest["open"].map({1: "open", 0: "closed"}))
    reported = "rep_period_end" if "rep_period_end" in largest else "rep_period"
    shown = largest[["claim_id", "segment", reported, "status", OUTSTANDING]]
    return _without_lone_segment(
        subject, shown.rename(columns={"rep_period_end": "end of its reporting period"})
    )


def movement(subject: Subject) -> pd.DataFrame:
    """From the previous gross outstanding to today's."""
    lines = movement_by_basis(subject, "all", discounted=False)
    return lines.iloc[:, :2].set_axis(["line", "amount"], axis=1).dropna()


def movement_by_basis(subject: Subject, segment: str, discounted: bool = True) -> pd.DataFrame:
    """From the previous outstanding to today's, with a column for each basis."""
    rows = subject.rows("movement", segment, model=subject.moved, quantity=OUTSTANDING)
    words = {"assumptions": "change of assumptions", "judgement": "change of judgement"}
    amounts: dict[str, dict[str, float]] = {}
    for basis, line, amount in zip(rows["basis"], rows["line"], rows["amount"], strict=True):
        if discounted or "discounted" not in basis:
            name = "payments" if line.startswith("payments") else words.get(line, line)
            own = amounts.setdefault(name, {})
            own[basis] = own.get(basis, 0.0) + amount
    shown = {
        name: amounts[name]
        for name in sorted(amounts, key=lambda name: name == _MAIN_LINES[-1])
        if name in _MAIN_LINES or any(round(amount, 2) for amount in amounts[name].values())
    }
    table = pd.DataFrame(list(shown.values()))
    table.insert(0, "line", list(shown))
    return table


def expected_payments(subject: Subject) -> pd.DataFrame:
    """The movement's lines of which the previous run had an expectation."""
    rows = subject.whole_book("movement", model=subject.moved, quantity=OUTSTANDING, basis="gross")
    return rows.dropna(subset="expected")


def causes(subject: Subject) -> pd.DataFrame:
    """The movement's development and cost, split by cause. Empty without a bridge of the same."""
    if "bridge" not in subject.tables:
        return pd.DataFrame(columns=["cause", "amount"])
    rows = subject.whole_book("bridge", model=subject.moved, quantity=OUTSTANDING)
    lines = rows.loc[rows["line"].isin(_CAUSES), ["line", "amount"]]
    lines = lines.rename(columns={"line": "cause"})
    if lines.empty:
        return lines
    return pd.concat([lines, added_up(lines, "development and cost")], ignore_index=True)


def movers(subject: Subject, most: int | None = _MOST_MOVERS) -> pd.DataFrame:
    """The claims whose paid plus outstanding changed most. Empty without any."""
    model = subject.model_in("movers")
    if model is None:
        return pd.DataFrame()
    rows = rows_of(subject.tables["movers"], model=model)[:most]
    return _without_lone_segment(subject, rows)


def ultimate_changes(subject: Subject, segment: str) -> pd.DataFrame:
    """By accident year and cause. A cause that has changed nothing is left out."""
    rows = subject.rows("ultimate_changes", segment, model=subject.moved)
    shown = rows[[name for name in _CHANGES if rows[name].round().any()]].rename(columns=heading)
    shown.insert(0, YEAR, rows["accident_year"].astype(str))
    return shown


def judgement(subject: Subject) -> pd.DataFrame:
    """From the leading model's own figure to the headline. Empty without any judgement.

    `amount` is gross. Under a treaty there is a column `net` too.
    """
    if "judgement" not in subject.tables:
        return pd.DataFrame(columns=["step", "reason", "amount"])
    rows = subject.whole_book("judgement", model=subject.signed)
    segments = (" (" + rows["entry_segment"] + ")").where(rows["entry_segment"] != "all", "")
    start = "as it was fitted" if subject.has_stored_judgement else "without judgement"
    steps = {
        "step": [
            f"The figure of {subject.lead}, {start}",
            *rows["description"] + segments,
            "The reserve",
        ],
        "reason": ["", *rows["reason"], ""],
    }
    for name, prefix in {"amount": "", "net": "net_"}.items():
        before, effects, after = (rows[prefix + figure] for figure in ("before", "effect", "after"))
        if after.notna().any():
            steps[name] = [before.iloc[0], *effects, after.iloc[-1]]
    return pd.DataFrame(steps)


def gross_and_net(steps: pd.DataFrame) -> pd.DataFrame:
    """Head the amounts of the judgement's steps as gross, where the net ones are beside them."""
    return steps.rename(columns={"amount": "gross"}) if "net" in steps else steps


def effects_by_model(subject: Subject) -> pd.DataFrame:
    """What each entry of the judgement does to each model. Empty if there is only one."""
    rows = subject.whole_book("judgement")
    if rows["model"].nunique() < 2:
        return pd.DataFrame()
    effects = rows.pivot(index=["entry", "description"], columns="model", values="effect")
    effects = effects[list(rows["model"].unique())].droplevel("entry").rename_axis("entry")
    return effects.reset_index(allow_duplicates=True)


def data_checks(subject: Subject) -> pd.DataFrame:
    """Those that found something."""
    checks = subject.tables["data_checks"]
    return checks[checks["count"] > 0][["description", "count", "amount", "treatment", "examples"]]
