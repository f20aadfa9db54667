"""The selection grid: each method's ultimate, its weight, and any ultimate that is set."""

from collections.abc import Iterable, Mapping, Sequence
from operator import sub

import numpy as np

from hirem_spark.config.judgement import Selection, entry_of_year
from hirem_spark.judgement.selection import AMOUNT as SET_AMOUNT
from hirem_spark.judgement.workings import Workings
from hirem_spark.reports import review
from hirem_spark.reports.formats import heading
from hirem_spark.reports.workbook.formulas import (
    Formula,
    if_else,
    is_number,
    sum_of_products,
    total,
)
from hirem_spark.reports.workbook.live import Cells, LiveSegment, add_inputs
from hirem_spark.reports.workbook.sheet import AMOUNT, SHARE, Columns, Sheet

# A weight of 0 shows as an empty cell.
_WEIGHT = "0%;-0%;"


def selectable(segments: Iterable[Workings]) -> list[str]:
    """Name the methods that a selection can take in any segment."""
    names = [name for workings in segments for name in workings.shares if name != SET_AMOUNT]
    return list(dict.fromkeys(names))


def _entries(segment: LiveSegment, has_weights: bool) -> list[Selection | None]:
    """Give each year its entry, if that is of the kind."""
    select = segment.judgement.select
    entries = [entry_of_year(select, segment.name, year) for year in segment.years]
    return [entry if entry and bool(entry.shares) == has_weights else None for entry in entries]


def _add_weighted(
    table: Columns, segment: LiveSegment, ultimates: Mapping[str, Cells], names: Sequence[str]
) -> Cells:
    """Write the methods' ultimates and their weights, and return the weighted means."""
    workings = segment.workings
    lead = segment.subject.lead
    nothing = [None] * len(segment.years)
    amounts = [table.add(heading(name), ultimates.get(name, nothing)) for name in names]
    is_set = ~np.isnan(workings.set_ultimates)
    weights = []
    for name in names:
        own = workings.shares[name].weight if name in workings.shares else 0.0
        shares = segment.by_year(np.where(is_set, float(name == lead), own))
        is_open = [is_begun and name in ultimates for is_begun in segment.is_begun]
        weights.append(
            add_inputs(table, review.WEIGHT_OF + heading(name), shares, _WEIGHT, is_open)
        )

    rows = [list(row) for row in zip(*weights, strict=True)]
    keys = {"kind": "weights", "methods": names, "default": [float(name == lead) for name in names]}
    sums = table.add("sum of the weights", list(map(total, rows)), _WEIGHT)
    segment.add_reasons(table, rows, _entries(segment, has_weights=True), segment.is_begun, **keys)
    across = zip(zip(*amounts, strict=True), rows, sums, strict=True)
    return [sum_of_products(own, shares) / whole for own, shares, whole in across]


def _add_set_ultimates(table: Columns, segment: LiveSegment) -> Cells:
    amounts = segment.by_year(segment.workings.set_ultimates)
    cells = add_inputs(table, "set ultimate", amounts, AMOUNT, segment.is_begun)
    rows = [[cell] for cell in cells]
    entries = _entries(segment, has_weights=False)
    segment.add_reasons(table, rows, entries, segment.is_begun, kind="ultimate", default=[None])
    return cells


def add_grid(
    sheet: Sheet,
    segment: LiveSegment,
    paid: Cells,
    ultimates: Mapping[str, Cells],
    names: Sequence[str],
) -> Formula:
    """Write a segment's grid, with a column for each of the `names`. Return its outstanding."""
    table = segment.table(sheet)
    paid = table.add("paid", paid)
    weighted = _add_weighted(table, segment, ultimates, names)
    both = zip(_add_set_ultimates(table, segment), weighted, strict=True)
    chosen = [if_else(is_number(own), own, mean) for own, mean in both]
    selected = table.add(review.SELECTED, chosen, bold=True)
    table.add("outstanding", list(map(sub, selected, paid)), bold=True)
    outstanding = table.last_total

    if segment.subject.moved:
        previous = review.previous_ultimates(segment.subject, segment.name)
        table.add(review.PREVIOUS, previous.reindex(segment.years).tolist())
    if segment.workings.premium.any():
        premium = table.add("premium", segment.by_year(segment.workings.premium))
        pairs = zip(selected, premium, strict=True)
        ratios = [own / earned if earned.result > 0 else None for own, earned in pairs]
        table.add("loss ratio", ratios, SHARE)
    return outstanding
