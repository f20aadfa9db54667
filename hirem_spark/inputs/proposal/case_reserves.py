"""The entry for case reserves that are kept apart from the payments: in a file, a sheet or rows."""

from collections.abc import Sequence

import numpy as np

from hirem_spark.inputs.patterns import MANY_NEGATIVE, NEARLY_ALL
from hirem_spark.inputs.proposal.draft import Keys, Setting
from hirem_spark.inputs.proposal.entries import amounts_entry, one_or_list
from hirem_spark.inputs.proposal.fields import Field, listed, share
from hirem_spark.inputs.proposal.money import Money, total_of
from hirem_spark.inputs.proposal.names import suggests
from hirem_spark.inputs.proposal.timeline import Timeline

# Estimates may be rounded to whole units.
_ROUNDING = 1


def _is_named(timeline: Timeline, fields: Sequence[Field], role: str) -> bool:
    """By the values that mark its rows or, without those, by its columns, its sheet or its file."""
    rows = timeline.rows
    if rows.only:
        (levels,) = rows.only.values()
        return all(suggests(level, role) for level in levels)
    if fields and all(field.suggests(role) for field in fields):
        return True
    return suggests(rows.export.sheet or rows.export.path.rpartition("/")[2], role)


def is_named_estimates(timeline: Timeline, fields: Sequence[Field]) -> bool:
    """Whether these amounts are called case reserves or incurred."""
    return any(_is_named(timeline, fields, role) for role in ("case_reserve", "incurred"))


def case_reserves_entry(
    timeline: Timeline, money: Money, paid: np.ndarray, closed: np.ndarray
) -> Keys:
    """`paid` and `closed` are per claim.

    On a closed claim a reserve ends at zero and incurred at what was paid, either as the last
    amount or as the sum of all.
    """
    fields = money.case_reserves or money.incurred or money.paid
    amounts = timeline.amounts(total_of(fields))
    negative = share(amounts[amounts != 0] < 0)
    endings = {
        "cumulative": np.bincount(timeline.claim, amounts * timeline.is_last, len(paid)),
        "incremental": np.bincount(timeline.claim, amounts, len(paid)),
    }
    fits = {}
    for way, ending in endings.items():
        for key, right in (("case_reserve", 0), ("incurred", np.abs(paid))):
            agrees = np.abs(np.abs(ending) - right) < _ROUNDING
            fits[way, key] = share(agrees[closed & (paid != 0)])
    way, key = max(fits, key=lambda reading: fits[reading])

    how = None
    if fits[way, key] <= 1 / 2:
        key = "incurred" if _is_named(timeline, fields, "incurred") else "case_reserve"
        way = "incremental" if MANY_NEGATIVE < negative <= NEARLY_ALL else "cumulative"
        if way == "incremental" or timeline.rows.only:
            question = (
                f"Is {listed(fields, 'plus')} the estimate itself (cumulative), or the change in "
                f"it (incremental)? {negative:.0%} of the amounts are negative."
            )
            how = Setting(way, question=question)
    elif way == "incremental":
        how = Setting(way, check="the amounts of a closed claim add up to what it should end at.")
    sign = Setting(-1, check="the amounts are negative.") if negative > NEARLY_ALL else None
    return amounts_entry(timeline, {key: one_or_list(fields)}, amounts=how, sign=sign)
