"""Which of the other columns to offer as covariates. None may give a claim's outcome away."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.inputs.columns import RESERVED
from hirem_spark.inputs.proposal.claim_rows import ClaimRows
from hirem_spark.inputs.proposal.draft import Draft, Setting
from hirem_spark.inputs.proposal.fields import Field, share
from hirem_spark.inputs.proposal.statuses import meaning_of_word

# More values than this are names or ids, unless they are numbers.
_MOST_LEVELS = 200
# It takes this many open claims, and closed ones, to see that a column tells them apart.
_ENOUGH_CLAIMS = 5
# Nothing that is known at the report ranks claims this well by their cost or their duration.
_GIVES_AWAY = 0.8
_LEAK = "would give the outcome away"


def _correlation_ratio(field: Field, values: pd.Series) -> float:
    """The correlation of the values with their class's mean, less what chance alone would give."""
    known = values.notna().to_numpy()
    values = values[known]
    by_class = values.groupby(field.text.codes[known])
    freedom = values.count() - by_class.ngroups
    if freedom < _ENOUGH_CLAIMS * by_class.ngroups:
        return 0.0
    within = ((values - by_class.transform("mean")) ** 2).sum() / freedom
    return float(np.sqrt(max(1 - within / values.var(), 0)))


@dataclass(frozen=True)
class Outcomes:
    """What became of each row's claim: its cost and duration, and whether it is open."""

    figures: list[np.ndarray]
    is_open: np.ndarray | None = None

    def are_ranked_by(self, field: Field) -> bool:
        """Whether the column's numbers, or its classes in some order, follow one of the figures."""
        figures = [pd.Series(figure).rank() for figure in self.figures]
        figures = [ranks for ranks in figures if ranks.nunique() > 1]
        if field.as_numbers is None or field.distinct < _ENOUGH_CLAIMS:
            return any(_correlation_ratio(field, ranks) > _GIVES_AWAY for ranks in figures)
        own = pd.Series(field.numbers).rank()
        return any(abs(own.corr(ranks)) > _GIVES_AWAY for ranks in figures)

    def tell_open_from_closed(self, field: Field) -> bool:
        """One side has a few values that the other hardly ever has."""
        if self.is_open is None or min(self.is_open.sum(), (~self.is_open).sum()) < _ENOUGH_CLAIMS:
            return False
        codes = pd.Series(field.text.codes)
        for side in (self.is_open, ~self.is_open):
            common = codes[side].value_counts().index[:3]
            for size in range(1, len(common) + 1):
                marked = codes.isin(common[:size]).to_numpy()
                if share(marked[side]) - share(marked[~side]) > _GIVES_AWAY:
                    return True
        return False


def _why_not(
    field: Field, rows: ClaimRows | None, outcomes: Outcomes, may_change: bool
) -> str | None:
    if field.name.lower() in RESERVED:
        return "the records have a column of that name"
    if field.name == "hidden":
        return "the simulation machine hides it from the insurer"
    if field.suggests("outcome"):
        return f"its name suggests that it is known only later, and {_LEAK}"
    if field.is_surely_a_date or (rows and field in rows.export.dates):
        return "a date"
    if field.distinct < 2:
        return "it never varies"
    claims = len(rows.ids) if rows else len(field.text)
    could_be_code = (
        field.as_numbers is None or field.suggests("identifier") or _is_plain_whole_number(field)
    )
    if could_be_code and field.distinct > min(_MOST_LEVELS, max(claims / 2, _ENOUGH_CLAIMS)):
        return f"{field.distinct:,} different values"
    if (
        rows
        and rows.changes(field).any()
        and not (may_change and (field.as_numbers is None or rows.is_fixed(field)))
    ):
        return "it changes within a claim"
    if any(map(meaning_of_word, field.levels[:_MOST_LEVELS])) or outcomes.tell_open_from_closed(
        field
    ):
        return f"it tells open claims from settled ones, and {_LEAK}"
    if outcomes.are_ranked_by(field):
        return f"it follows what the claim cost or how long it took, and {_LEAK}"
    if rows and field.looks_like_money and not field.suggests("measure"):
        return "an amount, which may be known only later"
    return None


def _is_plain_whole_number(field: Field) -> bool:
    return not (field.has_decimals or field.looks_like_money or field.suggests("measure"))


def _is_code(field: Field) -> bool:
    """Whole numbers are codes unless the name says that they measure something."""
    levels = field.text.categories
    if field.as_numbers is None or np.isnan(field.numbers[field.text.codes >= 0]).any():
        return bool(levels.str.contains(r"\d").any() and not levels.str.contains(r"[^\W\d]").all())
    return (
        bool(levels.str.fullmatch(r"\d+").all())
        and field.distinct <= _MOST_LEVELS
        and not field.suggests("measure")
    )


def add_covariates(
    draft: Draft,
    candidates: list[Field],
    rows: ClaimRows | None,
    outcomes: Outcomes,
    may_change: bool,
) -> None:
    """`may_change` is for sources that give a covariate's value at each date."""
    covariates = []
    for field in candidates:
        if reason := _why_not(field, rows, outcomes, may_change):
            draft.left_out[field.name] = reason
        else:
            covariates.append(field)
    known = (
        "when the claim is reported, or at each valuation."
        if may_change
        else "when the claim is reported."
    )
    check = f"a covariate must be known {known}" if covariates else ""
    draft.input["covariates"] = Setting([field.name for field in covariates], check=check)
    if codes := [field.name for field in covariates if _is_code(field)]:
        draft.input["categorical"] = Setting(codes, check="numbers that look like codes.")
