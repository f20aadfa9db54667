"""The sheets of the development exhibits, in which factors and the tail are selected."""

from typing import NamedTuple

import numpy as np

from hirem_spark.config.judgement import entry_for
from hirem_spark.judgement.textbook import SAME
from hirem_spark.reports.development import development
from hirem_spark.reports.workbook.formulas import ONE, ZERO, Formula, differs, if_else, total
from hirem_spark.reports.workbook.live import Cells, LiveSegment, reason_of
from hirem_spark.reports.workbook.sheet import FACTOR, SHARE, Input, Sheet

# In points: a reason of a few words, in a column of factors.
_REASON_HEIGHT = 45
_YES_OR_NO = '"yes";;"no"'


class Factors(NamedTuple):
    """The cells of an exhibit that the methods read."""

    # By age: the cumulative factor before the tail.
    to_last_age: Cells
    tail: Formula
    is_tail_chosen: Formula
    # By age: the share of the development ahead for which no factor is selected.
    still_estimated: Cells


def _reasons(segment: LiveSegment, measure: str) -> list[str]:
    """Give each factor its reason, and last the tail. A later entry replaces an earlier one."""
    judgement = segment.judgement
    entries = [entry for entry in judgement.factors if entry.basis == measure]
    by_age = {
        age: entry for entry in entries if entry.is_for(segment.name) for age in entry.from_age
    }
    tails = [entry for entry in judgement.tail_factor if entry.basis == measure]
    chosen = [*map(by_age.get, segment.workings.ages[:-1]), entry_for(tails, segment.name)]
    return [reason_of(entry) for entry in chosen]


def _is_open(segment: LiveSegment, measure: str) -> list[bool]:
    """Mark the factors, and last the tail, that some method reads."""
    workings = segment.workings
    methods = workings.methods.values()
    has_factors = any(method.measure == measure for method in methods)
    has_tail = workings.has_claims or any(method.basis == measure for method in methods)
    return [*[has_factors] * (len(workings.ages) - 1), has_tail]


def _add_selected(sheet: Sheet, segment: LiveSegment, measure: str) -> tuple[Cells, Cells]:
    """Write the estimated factors, and the selected ones with their reasons."""
    pattern = segment.workings.patterns[measure]
    is_open = _is_open(segment, measure)
    reasons = _reasons(segment, measure)
    defaults = [*pattern.estimated, pattern.estimated_tail]
    _, *estimated = sheet.add_row(["Estimated", *defaults], FACTOR, top=1)
    chosen = zip([*pattern.selected, pattern.tail], is_open, strict=True)
    factors = [Input(factor) if own else factor for factor, own in chosen]
    _, *selected = sheet.add_row(["Selected", *factors], FACTOR, bold=True)
    sheet.worksheet.set_row(sheet.row, _REASON_HEIGHT)
    texts = [Input(text) if own else None for text, own in zip(reasons, is_open, strict=True)]
    _, *reason_cells = sheet.add_row(["Reason", *texts])
    for step in np.flatnonzero(is_open).tolist():
        segment.list_input(
            [selected[step]],
            reason_cells[step],
            label=None,
            kind="tail" if step == len(defaults) - 1 else "factor",
            basis=measure,
            age=segment.workings.ages[step],
            default=[defaults[step]],
            reason=reasons[step],
        )
    return estimated, selected


def _add_to_last_age(sheet: Sheet, selected: Cells) -> Cells:
    """Write each age's factor times the next age's cumulative one, from the last age back."""
    sheet.add_row(["Cumulative, before the tail"])
    row = sheet.row - 1
    cells = [sheet.put(row, len(selected), ONE, FACTOR)]
    for column in range(len(selected) - 1, 0, -1):
        cells.insert(0, sheet.put(row, column, selected[column - 1] * cells[0], FACTOR))
    return cells


def _add_still_estimated(
    sheet: Sheet, steps: np.ndarray, estimated: Cells, selected: Cells
) -> Cells:
    """Write how much each step develops, and the share of those ahead that is left as estimated."""
    _, *sizes = sheet.add_row(["Estimated development", *steps.tolist()], FACTOR)
    factors = zip(sizes, selected, estimated, strict=False)
    left = [if_else(differs(own, default, SAME), ZERO, size) for size, own, default in factors]
    _, *left = sheet.add_row(["Of which not overridden", *left], FACTOR)
    shares = [
        total(left[age:]) / total(sizes[age:]) if steps[age:].any() else ONE
        for age in range(len(steps) + 1)
    ]
    return sheet.add_row(["Adjustment left (see Methods)", *shares], SHARE)[1:]


def add_exhibit(sheet: Sheet, segment: LiveSegment, measure: str) -> Factors:
    exhibit = development(segment.subject, measure, segment.name)
    sheet.table(exhibit.triangle)
    sheet.row += 1
    sheet.table(exhibit.link_ratios, FACTOR)
    sheet.row += 1
    sheet.table(exhibit.averages.assign(tail=np.nan), FACTOR)

    estimated, selected = _add_selected(sheet, segment, measure)
    tail = selected[-1]
    to_last_age = _add_to_last_age(sheet, selected)
    _, *cumulative = sheet.add_row(["Cumulative", *(own * tail for own in to_last_age)], FACTOR)
    sheet.add_row(["Share developed", *(ONE / own for own in cumulative)], SHARE)
    sheet.add_row(["The tail factor is chosen"])
    is_chosen = if_else(differs(tail, estimated[-1], SAME), ONE, ZERO)
    is_chosen = sheet.put(sheet.row - 1, len(selected), is_chosen, _YES_OR_NO)
    steps = segment.workings.patterns[measure].steps
    kept = _add_still_estimated(sheet, steps, estimated, selected)
    return Factors(to_last_age, tail, is_chosen, kept)
