"""`input.triangles`, however it is kept, as one row of running totals per cell."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from hirem_spark.config.dates import MONTHS
from hirem_spark.config.schema import Config
from hirem_spark.config.triangles import FURTHER_SOURCES, Triangles
from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates import running_totals
from hirem_spark.inputs.aggregates.axes import (
    Axis,
    Origins,
    Timing,
    end_of_month,
    month_number,
    valuations,
)
from hirem_spark.inputs.aggregates.checks import unsettled
from hirem_spark.inputs.aggregates.gaps import refuse_absent_origins, refuse_empty_increments
from hirem_spark.inputs.aggregates.layout import Layout, read_layout
from hirem_spark.inputs.aggregates.measures import (
    MEASURES,
    OTHER,
    find_measures,
    measure_of_rows,
    refuse_unlike_money,
)
from hirem_spark.inputs.aggregates.running_totals import KEY, ORIGIN_KEY
from hirem_spark.inputs.aggregates.table import UNUSED, SmallTable
from hirem_spark.inputs.columns import LABEL
from hirem_spark.inputs.files.headers import plain
from hirem_spark.inputs.findings import Findings
from hirem_spark.inputs.labels import Labelling, label_key
from hirem_spark.inputs.sources import names_of
from hirem_spark.inputs.values.raw import Chunk

OF_PREMIUM = ["premium", "expected_loss_ratio"]
# Cells with so many different numbers of rows come from a list of payments, and not from a few
# triangles that are stacked.
_UNEVEN_COUNTS = 3
# Judgements. A period suits a list of payments if the list has so many of them, and if it is no
# longer than so many times the mean delay from the origin to a payment.
_FEWEST_PERIODS = 6
_MOST_MEAN_DELAYS = 1.5
# Link ratios need something to start from. A triangle is thin if more than this share of its
# origins pay nothing in their own period. A judgement.
_MOST_UNPAID = 1 / 3


@dataclass(frozen=True)
class TriangleCells:
    """All the cells that were given, whatever the evaluation date."""

    # The KEY, in months; cumulative `paid` and any `incurred`; and any columns OF_PREMIUM.
    frame: pd.DataFrame
    timing: Timing
    # The period to reserve by. The origins are regrouped if it is longer than theirs.
    period: str
    findings: Findings
    # The origin that stands for all earlier ones too.
    prior: int | None = None
    # Whether the rows were single payments, of which a period may have none.
    is_list: bool = False
    # As `input.triangles.running_origin`.
    running_origin: str | None = None

    @property
    def suitable_period(self) -> str:
        """The origins' own, unless they are too thin for link ratios."""
        in_own_period = self.frame[self.frame["valuation"] <= self.frame["origin"]]
        first_paid = in_own_period.groupby("origin")["paid"].sum()
        if self.is_list or (first_paid == 0).mean() > _MOST_UNPAID:
            return _longest_period(self.frame, self.timing)
        return self.timing.period

    @property
    def fingerprint(self) -> str:
        """A digest of the cells."""
        return hashlib.sha256(self.frame.to_csv(index=False).encode()).hexdigest()[:16]


def sources_of(config: Config) -> dict[str, Triangles]:
    """`input.triangles` and its further sources, by their names under `input`."""
    assert config.input is not None and config.input.triangles is not None
    main = config.input.triangles
    further = [name for name in FURTHER_SOURCES if getattr(main, name)]
    return {"triangles": main} | {f"triangles.{key}": main.further_source(key) for key in further}


def _text_columns(table: SmallTable) -> dict[str, pd.Series]:
    """The columns that may say what a row's amount is, by the user's names."""
    columns = {}
    for name in table.columns:
        is_nested = pa.types.is_nested(table.raw(name)[0].values.type)
        if name.startswith((LABEL, UNUSED)) and not is_nested:
            columns[name.partition(":")[2]] = table.text(name)
    return columns


def _labelled(config: Config, table: SmallTable, source: Triangles, layout: Layout) -> Layout:
    """The amounts that the filter keeps, each with its `segment`, `measure` and `part` of that."""
    assert config.input is not None
    by_row = Labelling.of_claims(config).label_claims(table.labels())
    is_included = by_row["included"].to_numpy()[layout.frame["row"]]
    table.findings.add("filtered_cells", layout.frame["row"][~is_included].nunique())
    layout = layout.take(is_included)
    frame = layout.frame
    rows = frame["row"].to_numpy()
    frame = frame.assign(segment=by_row["segment"].astype(object).to_numpy()[rows], part="")
    if frame.empty:
        raise InputError("The triangles hold no amounts. Check input.triangles and input.filter.")

    labels = {
        name: text[rows].reset_index(drop=True) for name, text in _text_columns(table).items()
    }
    refuse_unlike_money(labels, config.input.filter)
    may_be_mixed = source.measures or (frame["measure"] == "paid").all()
    measures = find_measures(table, labels, source.measures) if may_be_mixed else None
    if measures and plain(measures.column) in map(plain, config.segment_by):
        problem = f"The column '{measures.column}' has kinds of amount, which are no segments."
        others = [name for name in config.segment_by if plain(name) != plain(measures.column)]
        raise unsettled(("segment_by",), others, problem, str(others), is_evident=True)
    if measures:
        values = labels[measures.column]
        frame = frame.assign(measure=measure_of_rows(table, measures, values), part=values)
        read_as = frame.drop_duplicates("part")
        examples = (
            "'" + read_as["part"] + "' rows: " + read_as["measure"].replace(OTHER, "not read")
        )
        table.findings.add("formats", 1, examples=examples)
    return replace(layout, frame=frame).take((frame["measure"] != OTHER).to_numpy())


def _fiscal_year_end(config: Config, layout: Layout, valued: np.ndarray) -> int | None:
    """By how many months fiscal years end before December, if anything shows it."""
    if config.accident_year_end:
        return 12 - int(config.accident_year_end[:2])
    development = layout.development
    if development.days is not None and development.span < 12:
        return 11 - int(np.bincount(np.unique(valued) % 12).argmax())
    if config.evaluation_date:
        return int(valued.max() - month_number(config.evaluation_date)) % 12
    return None


def _in_months(config: Config, table: SmallTable, layout: Layout) -> tuple[pd.DataFrame, Timing]:
    """The amounts with the months of their `origin` and `valuation`."""
    origins = Origins.of(layout.origins, _stated_period(config))
    span = MONTHS[origins.period]
    is_prior = layout.frame["is_prior"].to_numpy()
    ends = np.where(is_prior, origins.ends.min() - span, origins.ends)
    valued = valuations(replace(origins, ends=ends), layout.development)
    table.findings.add("formats", 1, examples=[f"triangles, development: {valued.reading}"])
    months = valued.months
    dated = origins.dated

    if layout.origins.is_fiscal:
        earlier = _fiscal_year_end(config, layout, months)
        dated = earlier is not None
        # Without an end, each is numbered by its second year.
        shift = 11 if earlier is None else earlier
        ends = ends - shift
        if layout.development.days is None or layout.development.span == 12:
            months = months - shift
        ending = "" if dated else "; set accident_year_end to give them dates"
        reading = f"triangles, origins: fiscal years, each named for its end{ending}"
        table.findings.add("formats", 1, examples=[reading])
    return layout.frame.assign(origin=ends, valuation=months), Timing(origins.period, dated)


def _stated_period(config: Config) -> str | None:
    return config.period if "period" in config.model_fields_set else None


def _refuse_unfinished_month(config: Config, development: Axis) -> None:
    """Stop if payments by the day end longer before the month's end than they ever pause."""
    if config.evaluation_date or development.days is None or not development.is_daily:
        return
    days = np.unique(development.days)
    month = int(development.values.max())
    if np.datetime64(end_of_month(month)) - days[-1] > np.diff(days).max():
        whole = end_of_month(month - 1)
        problem = f"The payments end on {days[-1]}, within a month."
        choices = f"the last month end through which they are complete, such as {whole}"
        raise unsettled(("evaluation_date",), str(whole), problem, choices)


def _without_padding(amounts: pd.DataFrame, span: int, findings: Findings) -> pd.DataFrame:
    """A sheet may have zeros where nothing is observed: in the future, or before an origin."""
    is_zero = amounts["amount"] == 0
    is_padding = is_zero & (amounts["valuation"] <= amounts["origin"] - span)
    last_with_money = amounts["valuation"][~is_zero].max()
    is_padding |= amounts["valuation"] > np.fmax(last_with_money, amounts["origin"].max())
    findings.add("padding_zeros", is_padding.sum())
    return amounts[~is_padding]


def _refuse_rows(table: SmallTable, amounts: pd.DataFrame, rows: pd.Series, problem: str) -> None:
    if rows.any():
        (name,) = names_of(table.source, "origin")
        raise InputError(f"{table.place(name, amounts['row'][rows].iloc[0])} {problem}")


def _summed(amounts: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell, in the order of the KEY, and a column for each measure."""
    sums = amounts.groupby([*KEY, "measure"])["amount"].sum().unstack()
    return sums.rename_axis(columns=None).reset_index()


def _refuse_repeats(table: SmallTable, amounts: pd.DataFrame, is_list: bool) -> None:
    """Several rows of one cell add up only if they are increments, and not copies."""
    cell = [*KEY, "measure", "part"]
    is_repeat = amounts.duplicated(cell)
    table.findings.add("added_rows", is_repeat.sum())
    if table.source.amounts == "incremental":
        is_copy = amounts.duplicated([*cell, "amount"]) & (amounts["amount"] != 0)
        is_repeat = is_copy & (not is_list)
    elif is_list and not table.source.amounts:
        is_repeat &= running_totals.look_cumulative(_summed(amounts))
    otherwise = f"If they are payments to add up, set input.{table.name}.amounts to incremental."
    if table.source.amounts == "incremental":
        otherwise = "If they are copies, remove them."
    problem = (
        "has a second amount for one development. If the rows are of different lines, name that "
        f"column in segment_by or input.filter. {otherwise}"
    )
    _refuse_rows(table, amounts, is_repeat, problem)


def _with_premium(table: SmallTable, amounts: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    if not table.has("premium"):
        return cells
    if table.findings.count("added_rows"):
        raise InputError(
            "The triangles have several rows for one cell, so their premium could be counted "
            "twice. Give it in input.premium instead."
        )
    by_row = pd.DataFrame({"premium": table.amounts("premium")})
    by_row = by_row.assign(expected_loss_ratio=table.loss_ratios())
    given = amounts.join(by_row, on="row").groupby(KEY)[OF_PREMIUM].last()
    cells = cells.join(given, on=KEY)
    cells[OF_PREMIUM] = cells.groupby(ORIGIN_KEY)[OF_PREMIUM].ffill()
    cells[OF_PREMIUM] = cells.groupby(ORIGIN_KEY)[OF_PREMIUM].bfill()
    return cells


def _longest_period(cells: pd.DataFrame, timing: Timing) -> str:
    """The longest of a year, a quarter and the origins' own in which the run-off still shows."""
    paid = cells.groupby(ORIGIN_KEY)["paid"].diff().fillna(cells["paid"]).abs()
    if not paid.sum():
        return timing.period
    mean_delay = (paid * (cells["valuation"] - cells["origin"])).sum() / paid.sum()
    months = cells["origin"].max() - cells["origin"].min() + timing.span
    longest = min(_MOST_MEAN_DELAYS * mean_delay, months / _FEWEST_PERIODS)
    for period in ("year", "quarter"):
        if timing.dated and timing.span <= MONTHS[period] <= longest:
            return period
    return timing.period


def _one_spelling(amounts: pd.DataFrame, known: Sequence[str], findings: Findings) -> pd.DataFrame:
    """Each segment as it is `known` from the paid triangle, or else as its oldest origin has it."""
    written = amounts.sort_values(["origin", "segment"])["segment"].unique()
    first: dict[str, str] = {}
    for spelling in (*known, *written):
        first.setdefault(label_key(spelling), spelling)
    chosen = {spelling: first[label_key(spelling)] for spelling in written}
    others = [f"'{own}' is '{shown}'" for own, shown in chosen.items() if own != shown]
    findings.add("spellings", len(others), examples=others)
    return amounts.assign(segment=amounts["segment"].map(chosen))


def _read_source(
    config: Config, name: str, source: Triangles, chunks: Sequence[Chunk], segments: Sequence[str]
) -> TriangleCells:
    """One source's running totals, with a column for each measure that it has."""
    assert config.input is not None
    table = SmallTable(name, source, chunks, key=names_of(source, "origin")[0])
    findings = table.findings
    layout = _labelled(config, table, source, read_layout(table, source))
    amounts, timing = _in_months(config, table, layout)
    amounts = _one_spelling(amounts, segments, findings)
    amounts = _without_padding(amounts, timing.span, findings)
    is_early = amounts["valuation"] <= amounts["origin"] - timing.span
    problem = "has an amount that is valued before the origin begins. Check the development."
    _refuse_rows(table, amounts, is_early, problem)
    if not (amounts["measure"] == "paid").any():
        raise InputError(f"input.{name} has no paid amounts. Check its columns and input.filter.")

    if source.sign == -1:
        amounts = amounts.assign(amount=0.0 - amounts["amount"])
    is_list = amounts.groupby([*KEY, "measure", "part"]).size().nunique() >= _UNEVEN_COUNTS
    is_list = is_list or layout.origins.is_daily or layout.development.is_daily
    cells = _summed(amounts)
    if source.sign is None:
        running_totals.refuse_credits(table, cells)
    _refuse_repeats(table, amounts, is_list)
    _refuse_unfinished_month(config, layout.development)

    is_paid = name == "triangles"
    checks_gaps = is_paid and not is_list and config.input.checks.incomplete_periods == "stop"
    prior = int(amounts["origin"].min()) if amounts["is_prior"].any() else None
    if source.amounts == "incremental" or (is_list and not source.amounts):
        if "incurred" in cells:
            running_totals.refuse_cumulative_incurred(cells)
        cells = running_totals.with_every_cell(cells, timing.span, is_list)
        is_regular = cells["origin"] != prior
        if checks_gaps:
            refuse_empty_increments(cells[is_regular], timing)
        findings.add("empty_increments", 0 if is_list else cells["paid"][is_regular].isna().sum())
        cells = running_totals.cumulated(cells)
    elif is_paid and not source.amounts:
        running_totals.refuse_increments(table, cells)
    if checks_gaps:
        refuse_absent_origins(cells[cells["origin"] != prior], timing)

    period = _longest_period(cells, timing) if is_paid and is_list else timing.period
    cells = _with_premium(table, amounts, cells) if is_paid else cells
    return TriangleCells(cells, timing, _stated_period(config) or period, findings, prior, is_list)


def _joined(paid: TriangleCells, further: TriangleCells, measure: str) -> TriangleCells:
    """With the amounts of a further source as the measure."""
    key = f"input.triangles.{measure}"
    if measure in paid.frame:
        raise InputError(f"Both {key} and the paid triangle's own table give `{measure}`.")
    origins = [set(map(tuple, cells.frame[ORIGIN_KEY].to_numpy())) for cells in (paid, further)]
    if unshared := origins[0] ^ origins[1]:
        segment, month = min(unshared)
        timing = paid.timing if (segment, month) in origins[0] else further.timing
        raise InputError(
            f"Only one of input.triangles and {key} has {timing.origin_name(segment, month)}. "
            "Give both the same origins."
        )
    amounts = further.frame[[*KEY, "paid"]].rename(columns={"paid": measure})
    frame = paid.frame.merge(amounts, on=KEY, how="outer")
    return replace(
        paid, frame=frame, findings=Findings([paid.findings.found, further.findings.found])
    )


def _paid_and_incurred(cells: pd.DataFrame) -> pd.DataFrame:
    """The other measures as part of those two. Recoveries reduce them, whichever their sign."""
    if "case_reserve" in cells and "incurred" not in cells:
        cells = cells.assign(incurred=cells["paid"] + cells["case_reserve"])
    if "recovery" in cells:
        recovered = cells.groupby(ORIGIN_KEY)["recovery"].ffill().fillna(0)
        recovered *= np.sign(recovered.sum())
        cells = cells.assign(**cells.filter(["paid", "incurred"]).sub(recovered, axis=0))
    return cells.drop(columns=list({*MEASURES} - {"paid", "incurred"}), errors="ignore")


def read_cells(config: Config, chunks: Mapping[str, Sequence[Chunk]]) -> TriangleCells:
    """The cells of the chunks that `wanted_in_triangles` asked for in each of `sources_of`."""
    sources = sources_of(config)
    (name, source), *others = sources.items()
    cells = _read_source(config, name, source, chunks[name], segments=[])
    for name, source in others:
        segments = cells.frame["segment"].unique()
        further = _read_source(config, name, source, chunks[name], segments)
        measure = name.partition(".")[2]
        cells = _joined(cells, further, measure)
        if not source.amounts and sources["triangles"].amounts == "incremental":
            running_totals.refuse_further_increments(cells.frame, measure)
    if MONTHS[cells.period] < cells.timing.span:
        raise InputError(
            f"The triangle's origins are by {cells.timing.period}, but `period` is "
            f"{cells.period}. Remove `period`, or give shorter origins."
        )
    frame = _paid_and_incurred(cells.frame.sort_values(KEY, ignore_index=True))
    running_origin = sources["triangles"].running_origin
    return replace(cells, frame=frame[sorted(frame)], running_origin=running_origin)
