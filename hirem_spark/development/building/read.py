"""Stage 1: parse the input once, survey it, and deal its claims into buckets."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from hirem_spark.config.dates import MONTHS, month_end
from hirem_spark.config.input import TABLES, Input
from hirem_spark.config.schema import SIMULATED_EVALUATION_DATE, Config
from hirem_spark.development.building.aggregates import fingerprint_with, yearly_premium
from hirem_spark.development.building.buckets import split
from hirem_spark.development.building.labelling import find_labelling
from hirem_spark.development.building.raw_chunks import pack_chunk, source_to_read, unpack_chunks
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.claim_bucket import ClaimBucket
from hirem_spark.development.records import open_bucket
from hirem_spark.development.valuations import (
    from_first_valuation,
    refuse_coarse_dates,
    refuse_unvalued_periods,
)
from hirem_spark.engines.base import Engine, Key, Part, Parts, Table
from hirem_spark.engines.local import LocalEngine
from hirem_spark.errors import InputError
from hirem_spark.frames import column, pack, unpack_as
from hirem_spark.inputs.labels import Labelling, PaymentLabels
from hirem_spark.inputs.parsing import Parser
from hirem_spark.inputs.simulation import blocks, simulate_block
from hirem_spark.inputs.sources import SourceColumns
from hirem_spark.inputs.survey import (
    ChunkEvidence,
    ChunkSurvey,
    Survey,
    decide_readings,
    survey_chunk,
)
from hirem_spark.inputs.values.days import DAYS_PER_YEAR, day_number, to_date
from hirem_spark.inputs.values.raw import Chunk

# A task holds a bucket of this many records in a few hundred megabytes.
BUCKET_RECORDS = 1_000_000
BookTask = Callable[[Key, ClaimBucket], Iterable[Part]]


def _parse(columns: SourceColumns, decided: Mapping[str, str], chunk: Chunk) -> Iterator[Part]:
    parser = Parser(columns, chunk, decided)
    frame = parser.parse()
    yield (), "evidence", pack(ChunkEvidence(columns.name, parser.evidence))
    if parser.in_doubt:
        # Another chunk may settle it, so this one waits as it came.
        yield (), "waiting", pack_chunk(chunk).assign(source=columns.name)
    else:
        yield (), columns.name, frame
        yield (), "survey", pack(survey_chunk(parser, frame))


def _parse_again(
    config: Config, decided: dict[str, dict[str, str]], _: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    (name,) = frames["waiting"]["source"]
    (chunk,) = unpack_chunks(frames["waiting"])
    yield from _parse(SourceColumns(name, config), decided[name], chunk)


def _simulate(config: Config, key: Key, _: dict[str, pd.DataFrame]) -> Iterator[Part]:
    assert config.input and config.input.simulated
    origin = "The simulated portfolio"
    for name, table in simulate_block(config.input.simulated, key[0]).items():
        columns = SourceColumns(name, config)
        # The insurer cannot see `hidden`, so no model may.
        visible = [column for column in table.column_names if column != "hidden"]
        positions = columns.wanted.choose(visible, origin)
        chosen = {own: table[visible[at]] for own, at in positions.items()}
        yield from _parse(columns, {}, Chunk(pa.table(chosen), origin))


def _deal(survey: Survey, buckets: int, _: Key, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
    for name, frame in frames.items():
        for key, rows in split(survey.conform(name, frame), column(frame, "claim_id"), buckets):
            yield key, name, rows


def _with_book(
    config: Config, labelling: Labelling, task: BookTask, key: Key, frames: dict[str, pd.DataFrame]
) -> Iterable[Part]:
    return task(key, open_bucket(frames, config, labelling))


@dataclass
class Data:
    """The whole input, typed, with nothing cut at any evaluation date yet."""

    engine: Engine
    config: Config
    chunks: Parts
    survey: Survey
    _books: dict[int, Parts] = field(default_factory=dict)

    @property
    def spec(self) -> Input:
        """The configuration's `input`."""
        assert self.config.input is not None
        return self.config.input

    @property
    def as_of(self) -> date:
        """The day through which the data are taken to be complete."""
        if self.spec.as_of:
            return self.spec.as_of
        last = month_end(to_date(self.survey.last))
        return max(last, SIMULATED_EVALUATION_DATE) if self.spec.simulated else last

    def _default_evaluation_date(self) -> date:
        default = min(SIMULATED_EVALUATION_DATE, self.as_of) if self.spec.simulated else self.as_of
        if not self.spec.as_of and default > month_end(date.today()):
            raise InputError(
                f"The data run to {to_date(self.survey.last)}, which is in the future. Correct "
                "that date if it is a slip, or set evaluation_date."
            )
        return default

    def calendar(self, evaluation: date | int | None = None) -> Calendar:
        """The periods from the first report to the date given, or else the configuration's."""
        if evaluation is not None and isinstance(evaluation, date) == bool(self.spec.records):
            kind = "period numbers" if self.spec.records else "dates"
            raise InputError(f"This input is valued at {kind}, not at {evaluation}. Correct that.")
        if isinstance(evaluation, int):
            return self._numbered_calendar(evaluation)
        if self.spec.records:
            return self._numbered_calendar(self.config.evaluation_period)
        evaluation = evaluation or self.config.evaluation_date or self._default_evaluation_date()
        if evaluation > self.as_of:
            raise InputError(
                f"The evaluation date {evaluation} is after {self.as_of}, through which the data "
                "are taken to be complete. Choose an earlier date or, if nothing happened since, "
                "set input.as_of."
            )
        arrivals = self.survey.arrivals
        known = arrivals[arrivals.index <= day_number(evaluation)]
        if known.empty:
            raise InputError(
                f"No claim is known by {evaluation}; the first is on "
                f"{to_date(arrivals.index[0])}. Choose a later date."
            )
        first_report = to_date(known["first"].min())
        calendar = Calendar.covering(first_report, evaluation, self.config.period)
        refuse_coarse_dates(calendar, self.survey.dates_without_a_day)
        self.check_valuations(calendar, calendar.periods)
        if self.spec.snapshots:
            return from_first_valuation(calendar, self.valuations, self.spec.checks)
        return calendar

    @property
    def valuations(self) -> np.ndarray:
        """The days on which loss runs were taken."""
        return self.survey.arrivals.index.to_numpy()

    def check_valuations(self, calendar: Calendar, last: int) -> None:
        """Stop if a period through `last` ends without a loss run."""
        if self.spec.snapshots:
            refuse_unvalued_periods(calendar, last, self.valuations, self.spec.checks)

    def _numbered_calendar(self, evaluation: int | None) -> Calendar:
        first = int(self.survey.arrivals["first"].min())
        newest = int(self.survey.arrivals["latest"].max())
        if evaluation is None and self.survey.last > newest:
            raise InputError(
                f"The records run to period {self.survey.last}, past the last reporting period, "
                f"{newest}. Set evaluation_period to the last period that is observed."
            )
        evaluation = newest if evaluation is None else evaluation
        if not first <= evaluation <= self.survey.last:
            raise InputError(
                f"evaluation_period is {evaluation}. Choose one from {first} to "
                f"{self.survey.last}, as in the records."
            )
        return Calendar(evaluation, self.config.period, evaluation - first + 1)

    def size(self, calendar: Calendar) -> float:
        """About how many records there are.

        It depends on nothing after the evaluation date, so nor do the seeds.
        """
        evaluation = calendar.evaluation
        now = day_number(evaluation) if isinstance(evaluation, date) else evaluation
        known = self.survey.arrivals[self.survey.arrivals.index <= now]
        rows = known["rows"].sum()
        if not calendar.dated:
            return float(rows)
        days_since_report = now * rows - known["sum"].sum()
        records = rows + days_since_report / DAYS_PER_YEAR * 12 / MONTHS[calendar.period]
        if self.spec.snapshots:
            # A claim has a row in many loss runs.
            return float(max(rows, records / np.sqrt(len(known))))
        return float(records)

    def buckets(self, calendar: Calendar) -> int:
        """How many buckets the claims are dealt into."""
        return int(self.size(calendar) // BUCKET_RECORDS) + 1

    def over_buckets(self, buckets: int, task: BookTask) -> Parts:
        """Run the task on each bucket's claims."""
        engine = self.engine
        deal = partial(_deal, self.survey, buckets)
        with_book = partial(_with_book, self.config, self.survey.labelling)
        if not isinstance(engine, LocalEngine):
            return engine.group(engine.map(self.chunks, deal), partial(with_book, task), buckets)
        # In one process the books can stay open from one evaluation date to the next.
        if buckets not in self._books:
            keep = partial(with_book, lambda key, book: [(key, "book", book)])
            self._books.clear()
            self._books[buckets] = engine.group(engine.map(self.chunks, deal), keep, buckets)
        return engine.map(self._books[buckets], lambda key, books: task(key, books["book"]))


def _parsed_sources(
    engine: Engine, config: Config, spec: Input, frames: Mapping[str, Table]
) -> Iterator[Parts]:
    if spec.simulated:
        count = blocks(spec.simulated)
        seeds = engine.send(((block,), "block", pack(block)) for block in range(count))
        yield engine.group(seeds, partial(_simulate, config), count)
    for name in spec.sources:
        if name == "premium":
            continue
        source = source_to_read(config, frames, name)
        columns = SourceColumns(name, config)
        parse = partial(_parse, columns, {})
        yield engine.read(source, f"The {name} DataFrame", columns.wanted, parse)


def read_input(
    engine: Engine,
    config: Config,
    frames: Mapping[str, Table] | None = None,
    known: PaymentLabels | None = None,
) -> Data:
    """Parse and survey the configuration's sources, or the `frames` that stand for them.

    `known` has the payment labels from a fit. A small input may not reveal them itself.
    """
    if config.input is None:
        raise InputError("Configuration: `input` is required. Run `hirem-spark init` to write it.")
    sources = list(_parsed_sources(engine, config, config.input, frames or {}))
    parts = engine.keep(engine.union(sources))
    found = engine.collect(engine.select(parts, "survey", "evidence"))
    evidence = unpack_as(ChunkEvidence, found["evidence"]) if found else []
    decided = decide_readings(evidence)
    surveyed = unpack_as(ChunkSurvey, found["survey"]) if "survey" in found else []

    # Parse again the chunks whose date or number format only other chunks could settle.
    if len(surveyed) < len(evidence):
        waiting = engine.select(parts, "waiting")
        again = engine.keep(engine.map(waiting, partial(_parse_again, config, decided)))
        found = engine.collect(engine.select(again, "survey"))
        surveyed += unpack_as(ChunkSurvey, found["survey"])
        parts = engine.union([parts, again])

    survey = Survey.combine(surveyed, config)
    labelling = find_labelling(engine, config, parts, surveyed, known or PaymentLabels())
    premium = yearly_premium(engine, config, frames or {})
    fingerprint = fingerprint_with(survey.fingerprint, premium)
    survey = replace(survey, labelling=labelling, premium=premium, fingerprint=fingerprint)
    return Data(engine, config, engine.select(parts, *TABLES), survey)
