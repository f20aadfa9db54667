"""The exhibits by which a segment's reserve is selected, checked and booked."""

import numpy as np
import pandas as pd

from hirem_spark.judgement.selection import AMOUNT, SET_CLAIMS
from hirem_spark.reports.exhibits import LOSS_RATIO, TOTAL, added_up
from hirem_spark.reports.formats import YEAR, heading
from hirem_spark.reports.subject import Subject
from hirem_spark.tables.emergence import is_large

SELECTED = "selected ultimate"
PREVIOUS = "previous ultimate"
WEIGHT_OF = "weight of "
_BOOKED = {
    "paid": "paid",
    "case_reserve": "case reserves",
    "ibnr": "IBNR",
    "outstanding": "outstanding",
    "ultimate": "ultimate",
    "discounted": "discounted",
    "risk_adjustment": "risk adjustment",
}
_MEASURES = {
    "paid": "Paid",
    "incurred": "Incurred",
    "reported": "Claims reported",
    "closed": "Claims closed",
}
_ASSUMPTIONS = {
    "inflation": "Inflation is a point higher each year",
    "tail": "The tail is a standard error higher",
    "discount": "Discount rates are a point higher, on the discounted reserve",
    "highest_method": "The highest method that has any weight is right",
    "lowest_method": "The lowest method that has any weight is right",
    "largest_claim": "There is one more claim as large as the largest so far",
}


def previous_ultimates(subject: Subject, segment: str) -> pd.Series:
    """Give the earlier run's by accident year. It is empty if that had other years or methods."""
    if not subject.has_comparable_years:
        return pd.Series(dtype=float)
    rows = subject.rows("ultimate_changes", segment, model=subject.moved)
    return rows.set_index("accident_year")["previous_ultimate"].replace(0, np.nan)


def _across(rows: pd.DataFrame, by: str, figure: str) -> dict[str, pd.Series]:
    """Give a figure by accident year for each model or method."""
    amounts = pd.Series(rows[figure].to_numpy(), rows["accident_year"].to_numpy())
    return {name: amounts.iloc[own] for name, own in rows.groupby(by, sort=False).indices.items()}


def selection_grid(subject: Subject, segment: str) -> pd.DataFrame:
    """Give each method's ultimate by accident year, then the weights and the selected ultimate."""
    ultimates = subject.rows("ultimates", segment)
    own = subject.rows("ultimates", segment, model=subject.signed).set_index("accident_year")
    methods = _across(ultimates, "model", "ultimate")
    weights = {subject.lead: pd.Series(1.0, own.index)}
    if "selection" in subject.tables:
        shares = subject.rows("selection", segment)
        shares = shares[shares["method"] != SET_CLAIMS]
        for model in subject.blends:
            members = _across(shares[shares["model"] == model], "method", "ultimate")
            methods |= {name: members[name] for name in members if name not in methods}
        if subject.signed != subject.lead:
            del methods[subject.signed]
            weights = _across(shares[shares["model"] == subject.signed], "method", "weight")

    columns = {heading(name): amounts for name, amounts in methods.items()}
    # Each segment has weights of its own, and their means by outstanding need not add up to 1.
    for name, shares in weights.items() if segment != "all" or not subject.segments else ():
        if shares.any():
            columns[WEIGHT_OF + ("a set amount" if name == AMOUNT else heading(name))] = shares
    columns[SELECTED] = own["ultimate"]
    if len(previous := previous_ultimates(subject, segment)):
        columns[PREVIOUS] = previous
    if own["loss_ratio"].notna().any():
        columns[LOSS_RATIO] = 100 * own["loss_ratio"]
    grid = pd.DataFrame({name: values.reindex(own.index) for name, values in columns.items()})
    return grid.set_axis(own.index.astype(str).rename(YEAR)).reset_index()


def grid_in_parts(subject: Subject, segment: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Divide the grid for a page: the methods with their totals, and the selection."""
    grid = selection_grid(subject, segment)
    first_weight = [name.startswith((WEIGHT_OF, SELECTED)) for name in grid].index(True)
    methods = grid.iloc[:, :first_weight]
    chosen = grid.iloc[:, [0, *range(first_weight, grid.shape[1])]]
    weights = [name for name in chosen if name.startswith(WEIGHT_OF)]
    chosen = chosen.assign(**{name: 100 * chosen[name] for name in weights})
    chosen = chosen.rename(columns={name: f"{name} %" for name in weights})
    return tuple(
        pd.concat([part, added_up(part.filter(regex="[^%]$"), TOTAL)], ignore_index=True)
        for part in (methods, chosen)
    )


def booking(subject: Subject, segment: str) -> dict[str, pd.DataFrame]:
    """Give the headline's figures by accident year with their total, gross, ceded and net."""
    rows = subject.rows("booking", segment, model=subject.signed)
    by_basis = {}
    for basis, own in rows.groupby("basis", sort=False):
        shown = own[list(_BOOKED)].dropna(axis=1, how="all").rename(columns=_BOOKED)
        shown.insert(0, YEAR, own["accident_year"].astype(str))
        by_basis[basis.capitalize()] = pd.concat([shown, added_up(shown, TOTAL)], ignore_index=True)
    return by_basis


def _emergence(subject: Subject, segment: str) -> pd.DataFrame:
    model = subject.model_in("emergence")
    if model is None:
        return pd.DataFrame(columns=["accident_year", "measure", "actual", "expected", "sd"])
    return subject.rows("emergence", segment, model=model)


def emergence(subject: Subject, segment: str) -> dict[str, pd.DataFrame]:
    """Give each measure's actual and expected by accident year, and mark the large differences."""
    rows = _emergence(subject, segment).sort_values("accident_year", kind="stable")
    by_measure = {}
    for measure, title in _MEASURES.items():
        own = rows[rows["measure"] == measure]
        if own.empty:
            continue
        actual, expected, sd = own[["actual", "expected", "sd"]].to_numpy(float).T
        amounts = {"actual": actual, "expected": expected, "difference": actual - expected}
        by_measure[title] = pd.DataFrame(
            {
                YEAR: [*own["accident_year"].astype(str), TOTAL],
                **{name: np.append(values, values.sum()) for name, values in amounts.items()},
                "sd": np.append(sd, np.nan),
                " ": [*np.where(is_large(own), "large", "").tolist(), ""],
            }
        )
    return by_measure


def claims_behind(subject: Subject, segment: str | None = None) -> pd.DataFrame:
    """List the claims behind the large differences, of one segment or of each."""
    if "emergence_claims" not in subject.tables:
        return pd.DataFrame()
    rows = subject.tables["emergence_claims"]
    if segment or not subject.segments:
        rows = subject.rows("emergence_claims", segment or "all")
    return rows.astype({"accident_year": str})


def sensitivities(subject: Subject, segment: str) -> pd.DataFrame:
    rows = subject.rows("sensitivities", segment, model=subject.signed)
    reserve = abs(subject.estimate(segment)) or np.nan
    columns = {
        "if": rows["assumption"].map(_ASSUMPTIONS),
        "change": rows["change"],
        "% of the gross outstanding": 100 * rows["change"] / reserve,
    }
    return pd.DataFrame(columns)


def _signs(subject: Subject, segment: str) -> dict[str, float]:
    """Give the amounts by which a segment may need a look."""
    changes = subject.rows("sensitivities", segment, model=subject.signed)
    changes = changes.set_index("assumption")["change"]
    signs = {"methods differ by": changes["highest_method"] - changes["lowest_method"]}
    rows = _emergence(subject, segment)
    if len(rows):
        own = rows[
            rows["measure"] == ("incurred" if "incurred" in set(rows["measure"]) else "paid")
        ]
        signs["actual less expected"] = own["actual"].sum() - own["expected"].sum()
    if subject.moved:
        lines = subject.rows("movement", segment, model=subject.moved, basis="gross")["amount"]
        signs["change in reserve"] = lines.iloc[-1] - lines.iloc[0] if len(lines) else np.nan
    return signs


def ranked_segments(subject: Subject) -> pd.DataFrame:
    """Rank the segments by their shares of all the surprise, disagreement and change, added up."""
    signs = pd.DataFrame([_signs(subject, segment) for segment in subject.segments])
    signs = signs.dropna(axis=1, how="all")
    shares = signs.abs() / signs.abs().sum()
    reserves = [subject.estimate(segment) for segment in subject.segments]
    table = pd.DataFrame({"segment": subject.segments, "outstanding": reserves}).join(signs)
    return table.loc[shares.sum(axis=1).sort_values(ascending=False, kind="stable").index]
