"""From a chunk of raw rows to a typed frame under the product's own names."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.config.dates import MONTHS
from hirem_spark.config.schema import MAX_PERIODS
from hirem_spark.errors import InputError
from hirem_spark.frames import Column, constant_text, hash_rows
from hirem_spark.inputs.columns import COVARIATE, FILE, INCOMPLETE, LABEL, MAX_LEVELS, ROW
from hirem_spark.inputs.findings import Findings, stop
from hirem_spark.inputs.kinds_of_money import MoneySeen, see_money, varies_within_a_claim
from hirem_spark.inputs.labels import Labelling, label_key, listed_rows, passes_filter
from hirem_spark.inputs.patterns import MISSPELT
from hirem_spark.inputs.proposal.names import suggests
from hirem_spark.inputs.sources import PAID, SourceColumns, label_names
from hirem_spark.inputs.stray_rows import find_stray_rows
from hirem_spark.inputs.values.date_forms import MONTHS_SPANNED, PLACEHOLDER
from hirem_spark.inputs.values.dates import read_dates
from hirem_spark.inputs.values.days import NEVER, to_date
from hirem_spark.inputs.values.numbers import looks_numeric, read_numbers, try_numbers
from hirem_spark.inputs.values.raw import Chunk, RawColumn, flags, is_nothing
from hirem_spark.inputs.values.readings import MEANINGS, Evidence, Readings

# The whole numbers of ready-made records. `rep_period` may be a year. `dev` 0 passes here, so that
# its message can be about the whole column.
_RANGES = {"rep_period": range(10_000), "dev": range(MAX_PERIODS + 1), "rep_month": range(1, 13)}
# The columns that a source's `sign` and `subtract` apply to.
_SIGNED = {
    "payments": ("amount", "recovery"),
    "case_reserves": ("case_reserve", "incurred"),
    "snapshots": ("paid", "incurred", "case_reserve", "recovery"),
    "records": ("size",),
}
# The date or period that every row of a source has.
_DATED_BY = {"claims": "report_date", "records": "dev"}
# A long id as a spreadsheet shows it, such as 1.23457E+11.
_ROUNDED_ID = r"^\d[.,]\d+[eE]\+\d+$"


@dataclass(frozen=True)
class KeylessRow:
    """A row with an amount, but no id and no date."""

    amount: float
    says_total: bool
    place: str


@dataclass
class Observations:
    """What parsing a chunk has shown, beside its rows."""

    # The money on all rows, and on those dropped as incomplete.
    money: float = 0.0
    dropped_money: float = 0.0
    # The sum of the paid columns as they stand, which is what a totals row has.
    column_total: float = 0.0
    # The recoveries that were subtracted, as they are in the source.
    subtracted: float = 0.0
    # The rows of a ledger's claims that have no settlement date.
    unsettled: int = 0
    seen: MoneySeen = field(default_factory=MoneySeen)
    keyless_rows: list[KeylessRow] = field(default_factory=list)
    # Per covariate, an example of each kind of value that it holds: `number` or `text`.
    kinds: dict[str, dict[str, str]] = field(default_factory=dict)
    # Per column: whether any row has each value that the configuration lists, and the value
    # nearest to one that none has.
    matched: dict[str, dict[str, bool]] = field(default_factory=dict)
    near_misses: dict[str, dict[str, str]] = field(default_factory=dict)
    # By the months that they span, an example of the dates that place a claim or a payment in a
    # period and yet have no day.
    dates_without_a_day: dict[int, str] = field(default_factory=dict)


def _added(columns: list[np.ndarray]) -> np.ndarray:
    """Add up columns of amounts. An empty cell counts as 0, unless its whole row is empty."""
    if len(columns) == 1:
        return columns[0]
    all_empty = np.isnan(columns).all(axis=0)
    return np.where(all_empty, np.nan, np.nansum(columns, axis=0))


def _claim_ids(raw: RawColumn) -> pd.Categorical:
    ids = raw.text()
    levels = pa.array(ids.categories, pa.string())
    level_is_rounded = flags(pc.match_substring_regex(levels, _ROUNDED_ID))
    # A missing id has the code -1, and so the extra element at the end.
    is_rounded = np.append(level_is_rounded, False)[ids.codes]
    raw.refuse(is_rounded, "is an id that a spreadsheet has rounded. Export the ids as text.")
    return ids


def _levels(raw: RawColumn) -> pd.Categorical:
    text = raw.text()
    if len(text.categories) > MAX_LEVELS:
        raise InputError(
            f"{raw.origin}, column '{raw.name}' has {len(text.categories):,} different values; "
            f"the limit for a covariate or segment is {MAX_LEVELS:,}. "
            "Group them, or leave the column out."
        )
    return text


def _kinds_of_value(raw: RawColumn) -> dict[str, str]:
    """An example of a number and of text, as far as the column has them."""
    if raw.is_numeric:
        filled = ~raw.is_empty()
        return {"number": raw.place_of_first(filled)} if filled.any() else {}
    strings = raw.strings()
    levels = pc.unique(strings)
    levels = levels.filter(pa.array(~is_nothing(levels)))
    numeric = looks_numeric(levels)
    examples = {}
    for kind, chosen in (("number", numeric), ("text", ~numeric)):
        if chosen.any():
            first_level = levels[int(chosen.argmax())]
            row = pc.index(strings, first_level).as_py()
            examples[kind] = raw.place(row)
    return examples


class Parser:
    """Parses one chunk, and keeps what that shows about the input.

    `decided` gives the reading of each column that the chunk alone could not settle.
    """

    def __init__(self, columns: SourceColumns, chunk: Chunk, decided: Mapping[str, str]) -> None:
        self.columns = columns
        self.name = columns.name
        self.decided = decided
        self.findings = Findings()
        self.observed = Observations()
        self.evidence: dict[str, Evidence] = {}
        # The user's names for each of our columns that the chunk has.
        self.names: dict[str, list[str]] = {}
        for key, role in columns.roles.items():
            if role.names and role.names[0] in chunk.table.column_names:
                self.names[key] = role.names
        if self.name == "snapshots" and {"incurred", "case_reserve"} <= self.names.keys():
            # Either says all. The one that the user names comes first.
            is_named = "case_reserve" in columns.source.columns
            del self.names["incurred" if is_named else "case_reserve"]
        for finding in chunk.done:
            self.findings.add(finding.check, finding.count, examples=[finding.example])
        self._set_stray_rows_aside(chunk)

    def _set_stray_rows_aside(self, chunk: Chunk) -> None:
        """Keep the rows of data as `chunk`, and those that may be totals as `keyless`."""
        keys = ["claim_id", _DATED_BY.get(self.name, "date")]
        key_columns = [self.names[key][0] for key in keys if key in self.names]
        stray = find_stray_rows(chunk, key_columns)
        origin = [chunk.origin]
        if len(chunk.table) > 1:
            self.findings.add("blank_rows", stray.blank.sum(), examples=origin)
        self.findings.add("title_rows", stray.header.sum(), examples=origin)
        self.findings.add("totals_rows", stray.labelled_total.sum(), examples=origin)

        aside = stray.keyless if self.name in PAID else stray.labelled_total
        self.keyless = chunk.keep(aside)
        self.says_total = stray.labelled_total[aside]
        not_data = stray.blank | stray.header | aside
        self.chunk = chunk.keep(~not_data)

    @property
    def in_doubt(self) -> bool:
        """Whether some column can be read in two ways, so that other chunks must settle it."""
        return any(evidence.doubt for evidence in self.evidence.values())

    def parse(self) -> pd.DataFrame:
        """The chunk's rows of data, with their covariates, labels, file and row number."""
        columns = {key: self._typed(key) for key in self.names}
        rows = len(self.chunk.table)
        paid_key = PAID.get(self.name, "")
        self.observed.column_total = float(np.nansum(columns.get(paid_key, 0.0)))
        self._read_keyless_rows()
        is_own = self._take_kinds_of_row(columns)
        self._take_other_money(columns)
        paid = np.where(is_own, columns.get(paid_key, 0.0), 0.0)
        self.observed.money = float(np.nansum(paid))

        complete = self._complete_rows(columns, paid, is_own)
        kept = complete
        if self.name == "snapshots" and not complete.all():
            # What such a row takes with it depends on the claim's other valuations.
            has_id = ~pd.isna(columns["claim_id"])
            has_date = columns["date"] != NEVER
            kept = is_own & has_id & has_date & ~np.isnan(paid)
        self.observed.dropped_money = float(np.nansum(paid[~kept]))

        labels = self._labels()
        counted = is_own & passes_filter(labels, self.columns.spec.filter, rows)
        self.observed.seen = see_money(self.columns, self.chunk, paid, counted)
        if "settlement_date" in columns:
            self._compare_statuses(columns, counted)
        frame = self._described(columns, labels)
        if self.name == "snapshots":
            frame[INCOMPLETE] = ~complete
        frame[FILE] = constant_text(self.chunk.origin, rows)
        frame[ROW] = self._row_numbers()
        if kept.all():
            return frame
        return frame[kept].reset_index(drop=True)

    def _take_kinds_of_row(self, columns: dict[str, Column]) -> np.ndarray:
        """Negate the amounts that `subtract` lists, and return the rows that `only` lists."""
        rules = self.columns.row_rules
        kinds = {name: self.chunk.column(name).text() for name in self.columns.kind_names}
        self._observe_listed(kinds, rules["only"])
        self._observe_listed(kinds, rules["subtract"])
        is_own = np.ones(len(self.chunk.table), bool)
        for is_listed in listed_rows(kinds, rules["only"]):
            is_own &= is_listed
        self.findings.add("other_rows", (~is_own).sum(), examples=[self.chunk.origin])

        if rules["subtract"]:
            subtracted = is_own & np.any(listed_rows(kinds, rules["subtract"]), axis=0)
            money = [key for key in _SIGNED[self.name] if key in columns]
            as_given = np.nansum(columns[money[0]][subtracted])
            self.findings.add("subtracted_rows", subtracted.sum(), as_given, [self.chunk.origin])
            self.observed.subtracted = float(as_given)
            for key in money:
                columns[key] = np.where(subtracted, 0.0 - columns[key], columns[key])
        return is_own

    def _take_other_money(self, columns: dict[str, Column]) -> None:
        """Subtract a column of recoveries. An empty one is nothing, as is an empty case reserve."""
        if "recovery" in columns:
            recovered = columns.pop("recovery")
            self.observed.subtracted += float(np.nansum(recovered))
            for key in columns.keys() & {"amount", "paid", "incurred"}:
                columns[key] = _added([columns[key], 0.0 - recovered])
        if self.name == "snapshots" and "case_reserve" in columns:
            columns["case_reserve"] = np.nan_to_num(columns["case_reserve"])

    def _compare_statuses(self, columns: dict[str, Column], counted: np.ndarray) -> None:
        """Report the claims that a column of statuses calls open though settled, or the reverse."""
        is_settled = columns["settlement_date"] != NEVER
        self.observed.unsettled = int((counted & ~is_settled).sum())
        for name in filter(self.columns.may_hold_statuses, self.chunk.table.column_names):
            raw = self.chunk.column(name)
            # In a flat file it may be that of each payment, or of its day.
            if varies_within_a_claim(raw, columns["claim_id"]):
                continue
            statuses = raw.text()
            for meaning, is_otherwise in (("closed", ~is_settled), ("open", is_settled)):
                words = [word for word in statuses.categories if suggests(word, meaning)]
                contrary = counted & is_otherwise & statuses.isin(words)
                if contrary.any():
                    example = raw.place_of_first(contrary)
                    self.findings.add("contrary_statuses", contrary.sum(), examples=[example])

    def _described(
        self, columns: dict[str, Column], labels: dict[str, pd.Categorical]
    ) -> pd.DataFrame:
        """The columns as a frame, with the covariates, the labels and an id on every row."""
        if self.name == "claims":
            never = np.full(len(self.chunk.table), NEVER, np.int32)
            columns.setdefault("settlement_date", never)
        for name in self.columns.covariates:
            columns[COVARIATE + name] = self._covariate(name)
        columns = columns | {LABEL + name: values for name, values in labels.items()}
        frame = pd.DataFrame(columns, copy=False)
        if "claim_id" not in frame:
            frame["claim_id"] = self._ids_from_content(frame)
            frame["anonymous"] = True
        return frame

    def _row_numbers(self) -> np.ndarray:
        """Each row's number in its file, or 0 where the reader cannot know it."""
        if self.chunk.rows is None:
            return np.zeros(len(self.chunk.table), np.int32)
        return self.chunk.rows.astype(np.int32)

    def _ids_from_content(self, frame: pd.DataFrame) -> pd.Categorical:
        """Ids that keep results independent of the order of the rows."""
        labelled = Labelling.of_claims(self.columns.config).label_claims(frame)
        return pd.Categorical([f"{key:016x}" for key in hash_rows(labelled).tolist()])

    def _typed(self, key: str) -> Column:
        """Read one of our columns as the dates, numbers or text that it holds."""
        raw = self.chunk.column(self.names[key][0])
        if key == "claim_id":
            return _claim_ids(raw)
        if key == "status":
            return raw.text()
        if self.name != "records" and key.endswith("date"):
            return self._days(key, raw)
        if key in _RANGES:
            return self._whole_numbers(key, raw)
        flag = self.name == "records"
        parts = [self._numbers(self.chunk.column(name), flag) for name in self.names[key]]
        return self._signed(key, _added(parts))

    def _signed(self, key: str, numbers: np.ndarray) -> np.ndarray:
        if self.columns.source.sign == -1 and key in _SIGNED[self.name]:
            # Unlike a minus sign, this leaves no -0.0.
            return 0.0 - numbers
        return numbers

    def _settle(self, raw: RawColumn, found: Readings) -> np.ndarray:
        """The values, with a note of how they were written."""
        self.evidence[raw.name] = found.evidence
        forms = [found.form] if found.form else []
        allowed = found.evidence.allowed
        is_local_format = len(allowed) == 1 and allowed != ["."]
        if is_local_format and pa.types.is_string(raw.values.type):
            forms.append(MEANINGS[allowed[0]])
        for form in forms:
            self.findings.add("formats", 1, examples=[f"{self.name}, {raw.name}: {form}"])
        return found.agreed

    def _numbers(self, raw: RawColumn, flag: bool = False) -> np.ndarray:
        mark = self.columns.source.decimal or self.decided.get(raw.name)
        return self._settle(raw, read_numbers(raw, mark, flag))

    def _days(self, key: str, raw: RawColumn) -> np.ndarray:
        """A column of dates as day numbers. A date that stands for none is read as empty."""
        order = self.columns.source.date_order or self.decided.get(raw.name)
        found = read_dates(raw, order)
        days = self._settle(raw, found)
        for form, rows in found.rows_by_form.items():
            if form not in MONTHS_SPANNED:
                continue
            place = raw.place_of_first(rows)
            read_as = to_date(days[rows][0])
            self.findings.add("period_dates", rows.sum(), examples=[f"{place} is {read_as}"])
            if key in ("date", "report_date"):
                self.observed.dates_without_a_day[MONTHS_SPANNED[form]] = place

        placeholders = days == PLACEHOLDER
        if placeholders.any():
            place = raw.place_of_first(placeholders)
            self.findings.add("placeholder_dates", placeholders.sum(), examples=[place])
        return np.where(placeholders, NEVER, days)

    def _whole_numbers(self, key: str, raw: RawColumn) -> np.ndarray:
        numbers = self._numbers(raw)
        if key == "dev":
            numbers = self._renumbered(raw, numbers)
        lowest = _RANGES[key][0]
        highest = _RANGES[key][-1]
        is_whole = numbers == np.floor(numbers)
        in_range = (numbers >= lowest) & (numbers <= highest)
        problem = f"is not a whole number from {lowest} to {highest}. Correct it."
        raw.refuse(~(is_whole & in_range), problem)
        return numbers.astype(np.int32)

    def _renumbered(self, raw: RawColumn, dev: np.ndarray) -> np.ndarray:
        """Convert the file's `dev` to 1, 2, 3 and so on."""
        treatment = self.columns.spec.checks.dev_numbering
        if treatment == "stop":
            return dev
        self.findings.add("dev_numbering", len(dev), examples=[raw.origin])
        if treatment == "from_zero":
            return dev + 1
        period = self.columns.config.period
        months = MONTHS[period]
        problem = f"is not a multiple of the {months} months in a {period}. Set `period` to match."
        raw.refuse(dev % months != 0, problem)
        return dev / months

    def _covariate(self, name: str) -> Column:
        """Numbers if the column holds nothing else and is not listed as categorical; else text."""
        raw = self.chunk.column(name)
        if name not in self.columns.spec.categorical:
            self.observed.kinds[name] = _kinds_of_value(raw)
            if set(self.observed.kinds[name]) == {"number"}:
                return self._numbers(raw)
        return _levels(raw)

    def _labels(self) -> dict[str, pd.Categorical]:
        """The columns for segments and filters, as far as this source has them."""
        config = self.columns.config
        labels = {}
        for name in label_names(config):
            if name in self.chunk.table.column_names:
                raw = self.chunk.column(name)
                labels[name] = _levels(raw) if name in config.segment_by else raw.text()
        self._observe_listed(labels, self.columns.spec.filter.include)
        self._observe_listed(labels, self.columns.spec.filter.exclude)
        return labels

    def _observe_listed(
        self, labels: dict[str, pd.Categorical], rules: dict[str, list[str]]
    ) -> None:
        """Note whether any row has each value that the rules list, or else one much like it."""
        for name in rules.keys() & labels.keys():
            present = labels[name].remove_unused_categories().categories
            spelling_of = {label_key(level): level for level in present}
            listed = {label_key(value): value for value in rules[name]}
            # Codes differ by a digit on purpose, so only words can be misspelt.
            unlisted = [key for key in spelling_of.keys() - listed.keys() if key.isalpha()]
            for key, value in listed.items():
                self.observed.matched.setdefault(name, {})[value] = key in spelling_of
                if key in spelling_of:
                    continue
                if near := difflib.get_close_matches(key, unlisted, 1, MISSPELT):
                    self.observed.near_misses.setdefault(name, {})[value] = spelling_of[near[0]]

    def _gaps(self, columns: dict[str, Column]) -> dict[str, np.ndarray]:
        """Find the rows that have no value, for each column that every row needs."""
        gaps = {}
        for key, values in columns.items():
            if key in ("settlement_date", "occurrence_date"):
                continue
            if self.name == "records" and key != "claim_id":
                continue
            gaps[key] = values == NEVER if key.endswith("date") else pd.isna(values)
        return gaps

    def _fillers(self, columns: dict[str, Column]) -> np.ndarray:
        """The rows with no date and no money, on which a flat file lists a claim that has none."""
        if self.name == "payments":
            money = columns["amount"]
        elif self.name == "case_reserves":
            money = columns["case_reserve" if "case_reserve" in columns else "incurred"]
        else:
            return np.zeros(len(self.chunk.table), bool)
        return (columns["date"] == NEVER) & (np.nan_to_num(money) == 0)

    def _complete_rows(
        self, columns: dict[str, Column], paid: np.ndarray, is_own: np.ndarray
    ) -> np.ndarray:
        """The own rows that have every value that is needed. The others are reported, or stop."""
        complete = is_own & ~self._fillers(columns)
        for key, gap in self._gaps(columns).items():
            missing = gap & complete
            if not missing.any():
                continue
            raw = self.chunk.column(self.names[key][0])
            place = raw.place_of_first(missing)
            if self.columns.spec.checks.missing_values == "stop":
                raise stop("missing_values", f"{place} gives no {key}.")
            self.findings.add("missing_values", missing.sum(), np.nansum(paid[missing]), [place])
            complete &= ~missing
        return complete

    def _read_keyless_rows(self) -> None:
        """Note their amounts, for the survey to hold against the file's total."""
        key = PAID.get(self.name, "")
        if key not in self.names or not len(self.keyless.table):
            return
        parts = [self._keyless_amounts(name) for name in self.names[key]]
        amounts = self._signed(key, _added(parts))
        raw = self.keyless.column(self.names[key][0])
        for row, amount in enumerate(amounts.tolist()):
            says_total = bool(self.says_total[row])
            if says_total and np.isnan(amount):
                continue
            keyless = KeylessRow(float(np.nan_to_num(amount)), says_total, raw.place(row))
            self.observed.keyless_rows.append(keyless)

    def _keyless_amounts(self, name: str) -> np.ndarray:
        """Each is read in the first way that fits both it and the column. NaN if none does."""
        attempts = try_numbers(self.keyless.column(name))
        amounts = np.full(len(self.keyless.table), np.nan)
        for mark in reversed(self.evidence[name].allowed):
            attempt = attempts[mark]
            amounts = np.where(attempt.unreadable, amounts, attempt.values)
        return amounts
