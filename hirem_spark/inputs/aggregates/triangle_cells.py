"""`input.triangles`, long or wide, as one row per cell."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from hirem_spark.config.dates import MONTHS
from hirem_spark.config.input import Source
from hirem_spark.config.schema import Config
from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates.axes import (
    Development,
    Origins,
    is_development_heading,
    valuations,
)
from hirem_spark.inputs.aggregates.table import SmallTable, find_columns, find_labels
from hirem_spark.inputs.files.headers import Wanted, positions
from hirem_spark.inputs.findings import Findings
from hirem_spark.inputs.labels import Labelling
from hirem_spark.inputs.sources import (
    OPTIONAL,
    REQUIRED,
    label_names,
    names_of,
    refuse_unknown_keys,
)
from hirem_spark.inputs.values.raw import Chunk, RawColumn

KEY = ["segment", "origin", "valuation"]
AMOUNTS = ("paid", "incurred")
# Increments fall in more than this share of their steps, and running totals do not. A judgement.
MOST_FALLS = 0.4
# No increment of incurred is as large as all that was paid in this share of the cells. A judgement.
_MOSTLY = 0.9
_NAME = "triangles"
_KEYS = (*REQUIRED[_NAME], *OPTIONAL[_NAME])
# What a wide sheet's header is likely to hold, by which it is told from the titles above it.
WIDE_HEADINGS = [*map(str, (1, 2, 3, 6, 12, 24, 36, *range(1970, 2070))), "accident year", "AY"]
# Before the headings of a wide sheet's columns of development, and of those that are not read.
_WIDE = "development:"
_UNUSED = "unused:"
_AMOUNT = r"\W*\d[\d\W]*(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class TriangleCells:
    """All the cells that were given, whatever the evaluation date."""

    # The KEY, in months; the cumulative AMOUNTS; and any `premium` and `expected_loss_ratio`.
    frame: pd.DataFrame
    period: str
    dated: bool
    findings: Findings

    @property
    def span(self) -> int:
        """The months in a period."""
        return MONTHS[self.period]

    @property
    def fingerprint(self) -> str:
        """A digest of the cells."""
        return hashlib.sha256(self.frame.to_csv(index=False).encode()).hexdigest()[:16]


def _source(config: Config) -> Source:
    assert config.input is not None and config.input.triangles is not None
    return config.input.triangles


def _choose_wide(config: Config, header: Sequence[str], origin: str) -> dict[str, int]:
    """The origin is the column of that name, or else the first that has no other use."""
    source = _source(config)
    chosen = find_labels(label_names(config), header, origin)
    optional = dict.fromkeys(("origin", "premium", "expected_loss_ratio"), False)
    chosen |= find_columns(_NAME, source, optional, header, origin)
    (origin_name,) = names_of(source, "origin")
    for position, name in enumerate(header):
        if position in chosen.values():
            continue
        if _WIDE + name in chosen:
            raise InputError(f"{origin} has two columns named '{name}'. Keep one triangle a sheet.")
        if origin_name not in chosen:
            chosen[origin_name] = position
        elif is_development_heading(name):
            chosen[_WIDE + name] = position
        else:
            chosen[_UNUSED + (name.strip() or f"column {position + 1}")] = position
    return chosen


def _choose(config: Config, header: Sequence[str], origin: str) -> dict[str, int]:
    source = _source(config)
    (development,) = names_of(source, "development")
    names_long_columns = source.columns.keys() & {"development", *AMOUNTS}
    may_be_wide = not positions(development, header) and not names_long_columns
    if may_be_wide and any(map(is_development_heading, header[1:])):
        return _choose_wide(config, header, origin)
    needed = {key: key in REQUIRED[_NAME] for key in _KEYS}
    chosen = find_columns(_NAME, source, needed, header, origin)
    return chosen | find_labels(label_names(config), header, origin)


def wanted_in_triangles(config: Config) -> Wanted:
    """What a reader is to look for."""
    source = _source(config)
    refuse_unknown_keys(_NAME, source, _KEYS)
    names = [name for key in _KEYS for name in names_of(source, key)]
    return Wanted([*names, *label_names(config), *WIDE_HEADINGS], partial(_choose, config))


def _long(table: SmallTable) -> tuple[pd.DataFrame, Development]:
    (name,) = names_of(table.source, "development")
    amounts = {key: table.amounts(key) for key in AMOUNTS if table.has(key)}
    frame = pd.DataFrame(amounts)
    return frame.assign(row=frame.index), Development.read(table, table.raw(name))


def _account_for_unused(table: SmallTable, has_no_amount: np.ndarray) -> None:
    """Name the columns that are not read. One that would take a whole origin with it stops."""
    is_before_development = True
    for name in table.columns:
        is_before_development &= not name.startswith(_WIDE)
        if not name.startswith(_UNUSED):
            continue
        values = pd.concat([raw.strings().to_pandas() for raw in table.raw(name)]).fillna("")
        if (values.str.strip() != "").any():
            table.findings.add("unused_columns", 1, examples=[name.removeprefix(_UNUSED)])
        if is_before_development:
            is_amount = values.str.fullmatch(_AMOUNT).to_numpy(bool)
            problem = (
                "is in a column whose heading is no development, and its row has no other amount. "
                "Head the column with a lag, an age or a valuation, or remove the row."
            )
            table.refuse(name, is_amount & has_no_amount, problem)


def _melted(table: SmallTable, names: list[str]) -> tuple[pd.DataFrame, Development]:
    paid = table.numbers(names)
    column, row = np.indices(paid.shape).reshape(2, -1)
    headings = pa.array([name.removeprefix(_WIDE) for name in names])
    raw = RawColumn(headings, "the header", table.chunks[0].origin)
    development = Development.read(table, [raw])
    _account_for_unused(table, np.isnan(paid).all(axis=0))
    frame = pd.DataFrame({"paid": paid.ravel(), "row": row})
    return frame, Development(development.values[column], development.is_valuation)


def _refuse_impossible_cells(table: SmallTable, cells: pd.DataFrame, span: int) -> None:
    (name,) = names_of(table.source, "origin")
    problems = {
        "has an amount that is valued before the origin begins. Check the development": (
            cells["valuation"] <= cells["origin"] - span
        ),
        "has a second amount for one development. If the rows are of different lines, name that "
        "column in segment_by or input.filter": cells.duplicated(KEY),
    }
    for problem, is_wrong in problems.items():
        if is_wrong.any():
            raise InputError(f"{table.place(name, cells['row'][is_wrong].iloc[0])} {problem}.")


def _without_padding(cells: pd.DataFrame, span: int, findings: Findings) -> pd.DataFrame:
    """A sheet may have zeros where nothing is observed: in the future, or before an origin."""
    is_zero = (cells.filter(AMOUNTS).fillna(0) == 0).all(axis=1)
    is_padding = is_zero & (cells["valuation"] <= cells["origin"] - span)
    last_with_money = cells["valuation"][~is_zero].max()
    is_future = cells["valuation"] > np.fmax(last_with_money, cells["origin"].max())
    is_padding |= is_future
    findings.add("padding_zeros", is_padding.sum())
    return cells[~is_padding]


def _refuse_cumulative_incurred(cells: pd.DataFrame) -> None:
    """Among increments of paid."""
    in_order = cells.sort_values(KEY)
    of_origin = in_order.fillna({"paid": 0}).groupby(["segment", "origin"])["paid"]
    paid_so_far = of_origin.cumsum()
    is_later = (of_origin.cumcount() > 0) & (paid_so_far > 0)
    if is_later.sum() > 1 and (in_order["incurred"] >= paid_so_far)[is_later].mean() > _MOSTLY:
        raise InputError(
            "input.triangles.amounts is incremental, but `incurred` is a running total: it covers "
            "all that was paid so far. Give both columns as increments, or both as running totals."
        )


def _cumulated(cells: pd.DataFrame, span: int, findings: Findings) -> pd.DataFrame:
    """From increments. A cell that is missing inside a segment's triangle is taken as 0."""
    step = int(np.gcd.reduce([span, *np.diff(np.unique(cells["valuation"]))]))
    pieces = []
    for _, of_segment in cells.groupby("segment"):
        oldest_age = (of_segment["valuation"] - of_segment["origin"]).max()
        for origin, given in of_segment.groupby("origin"):
            last = min(cells["valuation"].max(), origin + oldest_age)
            every = pd.Index(np.arange(last, origin - span, -step)[::-1], name="valuation")
            filled = given.set_index("valuation").reindex(every)
            findings.add("empty_increments", filled["paid"].isna().sum())
            amounts = filled.filter(AMOUNTS).fillna(0).cumsum()
            pieces.append(filled.ffill().bfill().assign(**amounts).reset_index())
    return pd.concat(pieces, ignore_index=True).astype({"origin": int})


def read_cells(config: Config, chunks: Sequence[Chunk]) -> TriangleCells:
    """The cells of the chunks that `wanted_in_triangles` asked for."""
    source = _source(config)
    (origin_name,) = names_of(source, "origin")
    table = SmallTable(_NAME, source, chunks, key=origin_name)
    findings = table.findings
    stated_period = config.period if "period" in config.model_fields_set else None
    origins = Origins.read(table, origin_name, stated_period)
    span = MONTHS[origins.period]

    by_row = Labelling.of_claims(config).label_claims(table.labels())
    by_row = by_row.assign(segment=by_row["segment"].astype(object), origin=origins.ends)
    if table.has("premium"):
        by_row = by_row.assign(premium=table.amounts("premium"))
        by_row = by_row.assign(expected_loss_ratio=table.loss_ratios())
    wide = [name for name in table.columns if name.startswith(_WIDE)]
    cells, development = _melted(table, wide) if wide else _long(table)
    cells = cells.join(by_row, on="row")

    has_amount = cells.filter(AMOUNTS).notna().any(axis=1).to_numpy()
    findings.add("filtered_cells", (has_amount & ~cells["included"]).sum())
    is_used = has_amount & cells["included"].to_numpy()
    if not is_used.any():
        raise InputError("The triangles hold no amounts. Check input.triangles and input.filter.")
    cells = cells[is_used].drop(columns="included")
    valued = valuations(
        Origins(cells["origin"].to_numpy(), origins.period, origins.dated),
        Development(development.values[is_used], development.is_valuation),
    )
    findings.add("formats", 1, examples=[f"triangles, development: {valued.reading}"])
    cells = _without_padding(cells.assign(valuation=valued.months), span, findings)
    _refuse_impossible_cells(table, cells, span)

    if source.sign == -1:
        cells = cells.assign(**(0.0 - cells.filter(AMOUNTS)))
    if source.amounts == "incremental":
        if "incurred" in cells:
            _refuse_cumulative_incurred(cells)
        cells = _cumulated(cells, span, findings)
    cells = cells.drop(columns="row").sort_values(KEY, ignore_index=True)
    return TriangleCells(cells[sorted(cells)], origins.period, origins.dated, findings)
