"""A table's amounts with their origin and development, whether it is long, wide or transposed.

People keep more in a sheet than the triangle: totals, factors, and a second triangle below. A row
or column is left out if it shows what it is, or is too small to matter. Any other stops the job.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from hirem_spark.config.triangles import Triangles
from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates.axes import Axis, each_text
from hirem_spark.inputs.aggregates.checks import unsettled
from hirem_spark.inputs.aggregates.header import ORIGIN, wide_series
from hirem_spark.inputs.aggregates.measures import OTHER, measure_named
from hirem_spark.inputs.aggregates.period_labels import SUMMARY, Kind, read_label, series_in
from hirem_spark.inputs.aggregates.table import UNUSED, WIDE, SmallTable
from hirem_spark.inputs.columns import LABEL
from hirem_spark.inputs.files.headers import plain
from hirem_spark.inputs.patterns import MATERIAL
from hirem_spark.inputs.proposal.names import words
from hirem_spark.inputs.sources import names_of
from hirem_spark.inputs.values.raw import RawColumn

# Judgements. Running totals rise in at least this share of their steps, and so many times as fast
# as one origin exceeds the one before.
_NEARLY_ALWAYS = 0.95
_TIMES_AS_FAST = 2
# The labels of a segment that is the sum of the others.
_ALL_SEGMENTS = r"(?i)(grand |sub-?)?totals?|all( lines| classes| segments)?|gesamt|summe|totaal"


@dataclass(frozen=True)
class Layout:
    """One entry for each amount."""

    # The `amount`, its `measure`, its `row` in the table, and whether its origin `is_prior`.
    frame: pd.DataFrame
    origins: Axis
    development: Axis

    def take(self, rows: np.ndarray) -> "Layout":
        frame = self.frame[rows].reset_index(drop=True)
        return Layout(frame, self.origins.take(rows), self.development.take(rows))


def _is_period(table: SmallTable, name: str) -> np.ndarray:
    """Marks the rows whose label is of the same kind as most. "Last 5" is no origin among years."""
    raws = table.raw(name)
    kinds = each_text(raws, lambda text: read_label(text).kind.value)
    is_dated = kinds == Kind.PERIOD.value
    is_count = kinds == Kind.COUNT.value
    if is_count.sum() > is_dated.sum():
        around = pd.Series(each_text(raws, lambda text: read_label(text).words))
        is_usual = is_count & (around == around[is_count].mode()[0]).to_numpy()
    else:
        is_usual = is_dated
    return np.asarray(is_usual | (kinds == Kind.PRIOR.value))


def _is_declared(label: str, source: Triangles) -> bool:
    """Whether a label says that its row or column is no part of the triangle, or the user does."""
    return bool(re.search(SUMMARY, words(label))) or plain(label) in map(plain, source.skip)


def _stop_at(table: SmallTable, source: Triangles, label: str, problem: str) -> InputError:
    skipped = [*source.skip, label]
    choices = f"{skipped} if it is no part of the triangle, and else correct it"
    return unsettled(table.key("skip"), skipped, problem, choices)


def _sums_of_segments(table: SmallTable) -> np.ndarray:
    """Marks the rows of a segment such as "Total", which has other segments beside it."""
    is_sum = np.zeros(len(table), bool)
    for name in table.columns:
        if name.startswith(LABEL):
            says_so = table.text(name).str.fullmatch(_ALL_SEGMENTS).to_numpy(bool)
            is_sum |= says_so & ~says_so.all()
    return is_sum


def _leave_out(
    table: SmallTable, source: Triangles, name: str, rows: np.ndarray, is_harmless: np.ndarray
) -> None:
    """Report the marked rows by their label in the named column, or stop at one that matters."""
    labels = table.text(name)
    for row in np.flatnonzero(rows & ~is_harmless).tolist():
        if not _is_declared(labels[row], source):
            problem = (
                f"{table.place(name, row)} is not a date, a period or a number like the others, "
                "but its row has amounts."
            )
            raise _stop_at(table, source, labels[row], problem)
    table.findings.add("unused_rows", rows.sum(), examples=set(labels[rows]) - {""})


def _are_totals(amounts: np.ndarray, is_data: np.ndarray) -> np.ndarray:
    """Marks the rows that have no amounts but the sums of the data's columns."""
    is_sum = np.isclose(amounts, np.nansum(amounts[is_data], axis=0), rtol=1e-3)
    return np.asarray((is_sum | (np.nan_to_num(amounts) == 0)).all(axis=1))


def _read_origins(table: SmallTable, raws: list[RawColumn]) -> tuple[Axis, np.ndarray]:
    """The origins, and marks on those that are prior. These stand in as the first of the others."""
    is_prior = each_text(raws, lambda text: read_label(text).kind is Kind.PRIOR)
    if is_prior.all():
        raise InputError(f"{raws[0].place(0)} is the only origin. Give the later ones too.")
    ends = np.cumsum([len(raw.values) for raw in raws])
    others = []
    for raw, is_own in zip(raws, np.split(~is_prior, ends[:-1]), strict=True):
        rows = None if raw.rows is None else raw.rows[is_own]
        others.append(RawColumn(raw.values.filter(pa.array(is_own)), raw.name, raw.origin, rows))
    axis = Axis.read(table, [raw for raw in others if len(raw.values)])
    return axis.take(np.where(is_prior, axis.values.argmin(), np.cumsum(~is_prior) - 1)), is_prior


def _long(table: SmallTable, source: Triangles) -> Layout:
    (origin,) = names_of(source, "origin")
    (development,) = names_of(source, "development")
    for name in (origin, development):
        amounts = table.rough_numbers(names_of(source, "paid"))
        is_data = _is_period(table, name)
        _leave_out(table, source, name, ~is_data, _are_totals(amounts, is_data))
        table.keep(is_data)
    is_sum = _sums_of_segments(table)
    table.findings.add("totals_rows", is_sum.sum(), examples=[table.chunks[0].origin])
    table.keep(~is_sum)

    origins, is_prior = _read_origins(table, table.raw(origin))
    measures = [key for key in ("paid", "incurred") if table.has(key)]
    row = np.tile(np.arange(len(table)), len(measures))
    columns = {
        "amount": np.concatenate([table.amounts(key) for key in measures]),
        "measure": np.repeat(measures, len(table)),
        "row": row,
        "is_prior": is_prior[row],
    }
    developed = Axis.read(table, table.raw(development))
    return Layout(pd.DataFrame(columns), origins.take(row), developed.take(row))


def _measure_of_blocks(
    cells: pd.DataFrame, is_period: np.ndarray, is_repeat: np.ndarray, is_small: np.ndarray
) -> pd.Series:
    """Each row's measure, where triangles stand one below another with a title between them."""
    block = pd.Series(np.cumsum(~is_period & np.append(True, is_period[:-1])))
    titles = cells[~is_period].agg(" ".join, axis=1) if (~is_period).any() else pd.Series(dtype=str)
    named = titles.map(measure_named).groupby(block).last()
    is_further = pd.Series(is_repeat).groupby(block).transform("any")
    has_factors = pd.Series(is_small | ~is_period).groupby(block).transform("all")

    measure = block.map(named).astype(object).where(is_further)
    measure = measure.mask(is_further & has_factors, OTHER)
    # The first title is above the header, where it is not seen.
    first = "incurred" if (measure == "paid").any() else "paid"
    return measure.where(measure.notna(), first)


def _keep_rows_of_triangles(table: SmallTable, source: Triangles, names: list[str]) -> np.ndarray:
    """Drop a wide sheet's other rows, and return the measure of each that is kept."""
    (origin,) = names_of(source, "origin")
    cells = pd.DataFrame({name: table.text(name) for name in table.columns})
    amounts = table.rough_numbers(names)
    is_period = _is_period(table, origin)
    sizes = np.nan_to_num(np.abs(amounts)).max(axis=1)
    keys = cells[[origin, *(name for name in table.columns if name.startswith(LABEL))]]
    is_repeat = keys.duplicated().to_numpy() & is_period
    is_first = is_period & ~is_repeat
    is_small = sizes <= MATERIAL * (np.median(sizes[is_first]) if is_first.any() else 0)

    is_header = np.zeros(len(table), bool)
    for row in np.flatnonzero(~is_period):
        is_header[row] = any(series.is_regular for series in series_in(list(cells.loc[row, names])))
    is_harmless = is_small | is_header | _are_totals(amounts, is_first)
    measures = _measure_of_blocks(cells, is_period, is_repeat, is_small).to_numpy()
    is_kept = is_period & (measures != OTHER) & ~_sums_of_segments(table)
    _leave_out(table, source, origin, ~is_kept, is_harmless | is_period)
    table.keep(is_kept)
    return measures[is_kept]


def _leave_out_columns(table: SmallTable, source: Triangles, amounts: np.ndarray) -> None:
    """Report the columns that are not read, or stop at one that is filled like a development.

    Such a column is among the developments, or has amounts for no more origins than the one before
    it, or for an origin that has no other.
    """
    wide = [position for position, name in enumerate(table.columns) if name.startswith(WIDE)]
    is_filled = ~np.isnan(amounts)
    sizes = np.nan_to_num(np.abs(amounts)).max(axis=1)
    for position, name in enumerate(table.columns):
        heading = name.removeprefix(UNUSED)
        if not name.startswith(UNUSED) or not (table.text(name) != "").any():
            continue
        table.findings.add("unused_columns", 1, examples=[heading])
        (own,) = table.rough_numbers([name]).T
        has_money = np.abs(own) > MATERIAL * sizes
        if position < wide[0]:
            is_next = position == wide[0] - 1 and not re.search(r"(?i)prem|expos", heading)
            matters = has_money & ~is_filled.any(axis=1) & is_next
        elif position < wide[-1]:
            matters = has_money
        else:
            is_shorter = not (has_money & ~is_filled[:, -1]).any() and np.isnan(own).any()
            matters = has_money & is_shorter & (position == wide[-1] + 1)
        if matters.any() and not _is_declared(heading, source):
            place = table.place(name, int(matters.argmax()))
            problem = f"{place} is in a column whose heading is no development."
            raise _stop_at(table, source, heading, problem)


def _rises_downwards(amounts: np.ndarray) -> bool:
    """Whether the columns look like running totals, more than the rows do."""
    logs = np.log(np.where(amounts > 0, amounts, np.nan))
    down, across = (pd.Series(np.diff(logs, axis=axis).ravel()).dropna() for axis in (0, 1))
    is_faster = down.mean() > _TIMES_AS_FAST * max(across.mean(), 0)
    return bool(is_faster and (down >= 0).mean() >= _NEARLY_ALWAYS)


def _is_transposed(table: SmallTable, headings: RawColumn, amounts: np.ndarray) -> bool:
    """Whether the headings are the origins. `amounts` is [row, heading]."""
    (name,) = names_of(table.source, "origin")
    of_rows, _ = _read_origins(table, table.raw(name))
    of_columns = Axis.read(table, [headings])
    if of_rows.days is None and of_columns.days is not None:
        return True
    if of_rows.days is not None and of_columns.days is not None:
        # Nothing is valued before its origin.
        later = np.subtract.outer(of_rows.values, of_columns.values)[np.nan_to_num(amounts) != 0]
        return bool((later > 0).sum() > (later < 0).sum())
    if of_rows.days is not None or (name != "origin" and re.fullmatch(ORIGIN, words(name))):
        return False
    if len(of_rows.values) > 1 and not (of_rows.values % 3).any():
        return True
    if _rises_downwards(amounts):
        raise unsettled(
            table.key("transposed"),
            True,
            f"{headings.origin} has amounts that rise down the columns more than along the rows.",
            "true if each column is an origin, or to false if each row is",
        )
    return False


def _wide(table: SmallTable, source: Triangles) -> Layout:
    header = ["", *(name.removeprefix(WIDE) for name in table.columns if name.startswith(WIDE))]
    by_measure = wide_series(header)
    columns = [(measure, at) for measure, series in by_measure.items() for at in series.cores]
    names = [WIDE + header[at] for _, at in columns]
    written = []
    for measure, at in columns:
        series = by_measure[measure]
        written.append(header[at] if series.kind is Kind.PERIOD else series.cores[at])
    headings = RawColumn(pa.array(written), "the header", table.chunks[0].origin)

    measure_of_row = _keep_rows_of_triangles(table, source, names)
    amounts = table.numbers(names).T
    _leave_out_columns(table, source, amounts)
    row, column = np.indices(amounts.shape).reshape(2, -1)
    measures = np.array([measure for measure, _ in columns])[column]
    if len(by_measure) == 1:
        measures = measure_of_row[row]

    down = table.raw(names_of(source, "origin")[0]), row
    across = [headings], column
    is_transposed = source.transposed
    if is_transposed is None:
        is_transposed = _is_transposed(table, headings, amounts)
    if is_transposed:
        table.findings.add("formats", 1, examples=["triangles: a column for each origin"])
        down, across = across, down
    origins, is_prior = _read_origins(table, down[0])
    frame = pd.DataFrame({"amount": amounts.ravel(), "measure": measures, "row": row})
    development = Axis.read(table, across[0]).take(across[1])
    return Layout(frame.assign(is_prior=is_prior[down[1]]), origins.take(down[1]), development)


def read_layout(table: SmallTable, source: Triangles) -> Layout:
    """The amounts that are filled in. The table loses the rows that hold none of a triangle."""
    is_wide = any(name.startswith(WIDE) for name in table.columns)
    layout = _wide(table, source) if is_wide else _long(table, source)
    return layout.take(layout.frame["amount"].notna().to_numpy())
