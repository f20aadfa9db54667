"""From a raw column to text, numbers or day numbers. A value that could be misread is an error."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.errors import InputError

# The day number of a missing date: later than every real one.
NEVER = np.iinfo(np.int32).max
_EPOCH = date(1970, 1, 1)
_MISSING = ["", "NA", "N/A", "NaN", "nan", "NaT", "NULL", "null", "None"]
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_ISO_DATE = r"^\d{4}-\d\d-\d\d([T ]\d\d?:\d\d(:\d\d(\.\d+)?)?(Z| ?[-+]\d\d:?\d\d)?)?$"
_FIRST_DATE, _LAST_DATE = date(1901, 1, 1), date(2199, 12, 31)


def day_number(day: date) -> int:
    return (day - _EPOCH).days


def to_date(day: int | np.integer) -> date:
    return _EPOCH + timedelta(int(day))


def looks_numeric(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Which texts are numbers, and which stand for a missing value."""
    missing = pc.is_in(text.fill_null(""), pa.array(_MISSING))
    numeric = pc.match_substring_regex(text, _NUMBER).fill_null(False)
    return numeric.to_numpy(zero_copy_only=False), missing.to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class RawColumn:
    values: pa.Array
    name: str
    origin: str
    # The row number of the first value, where the reader knows it.
    first_row: int | None

    def refuse(self, rows: np.ndarray, problem: str) -> None:
        if rows.any():
            self._fail(int(rows.argmax()), problem)

    def _fail(self, row: int, problem: str) -> NoReturn:
        place = "" if self.first_row is None else f", row {self.first_row + row}"
        value = self.values.slice(row, 1).cast(pa.string())[0].as_py()
        shown = "an empty value" if value in (None, "") else f"'{value[:80]}'"
        raise InputError(f"{self.origin}, column '{self.name}'{place}: {shown} {problem}")

    @property
    def is_numeric(self) -> bool:
        kind = self.values.type
        return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)

    def _strings(self) -> pa.Array:
        values = self.values
        if pa.types.is_floating(values.type):
            values = pc.if_else(pc.is_nan(values), None, values)
            # Whole numbers read as floats must match the same ids or codes read as integers.
            if pc.all(pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**53))).as_py():
                values = values.cast(pa.int64())
        try:
            return pc.utf8_trim_whitespace(values.cast(pa.string()))
        except pa.ArrowException:
            raise InputError(
                f"{self.origin}, column '{self.name}' holds {values.type}, not text, numbers or dates. Convert it."
            ) from None

    def text(self) -> pd.Categorical:
        if pa.types.is_dictionary(self.values.type):
            levels = RawColumn(self.values.dictionary, self.name, self.origin, None).text()
            codes = np.append(levels.codes, -1)[self.values.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
            return pd.Categorical.from_codes(codes, dtype=levels.dtype)
        strings = self._strings()
        strings = pc.if_else(pc.equal(strings, ""), None, strings)
        levels = pc.unique(strings).drop_null()
        levels = levels.take(pc.sort_indices(levels))
        codes = pc.index_in(strings, levels).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, pd.Index(levels.to_numpy(zero_copy_only=False), dtype=object))

    def numbers(self) -> np.ndarray:
        """Floats, NaN where missing."""
        if self.is_numeric or pa.types.is_boolean(self.values.type):
            numbers = self.values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        else:
            strings = self._strings()
            for word, digit in (("true", "1"), ("false", "0")):
                strings = pc.if_else(pc.equal(pc.ascii_lower(strings), word), digit, strings)
            numeric, missing = looks_numeric(strings)
            self.refuse(
                ~numeric & ~missing,
                "is not a number. Write it like -1234.56: a decimal point, no thousands separator or currency.",
            )
            numbers = pc.if_else(pa.array(numeric), strings, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
        self.refuse(np.isinf(numbers), "is not a finite number. Correct it.")
        return numbers

    def whole_numbers(self, least: int, most: int) -> np.ndarray:
        numbers = self.numbers()
        good = (numbers == np.floor(numbers)) & (numbers >= least) & (numbers <= most)
        self.refuse(~good, f"is not a whole number from {least} to {most}. Correct it.")
        return numbers.astype(np.int32)

    def days(self) -> np.ndarray:
        """Days since 1970, NEVER where missing. A timestamp counts for its date in its own zone."""
        kind = self.values.type
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            local = pc.local_timestamp(self.values) if getattr(kind, "tz", None) else self.values
            dates = pc.floor_temporal(local, unit="day").cast(pa.date32())
            days = dates.cast(pa.int32()).fill_null(NEVER).to_numpy()
        else:
            days = self._iso_days()
        self.refuse(
            (days != NEVER) & ((days < day_number(_FIRST_DATE)) | (days > day_number(_LAST_DATE))),
            f"is not between {_FIRST_DATE} and {_LAST_DATE}. Correct it, or leave it empty if it means 'not yet'.",
        )
        return days

    def _iso_days(self) -> np.ndarray:
        text = self.text()
        levels = pa.array(text.categories, pa.string())
        missing = looks_numeric(levels)[1]
        shaped = pc.match_substring_regex(levels, _ISO_DATE).to_numpy(zero_copy_only=False)
        prefixes = pc.utf8_slice_codeunits(levels, 0, 10).to_numpy(zero_copy_only=False)
        distinct, position = np.unique(np.where(shaped, prefixes, ""), return_inverse=True)
        days = np.array([_iso_day(prefix) for prefix in distinct], np.int32)[position]
        bad = np.append((days == NEVER) & ~missing, False)
        self.refuse(bad[text.codes], "is not a date. Write dates as YYYY-MM-DD.")
        return np.append(days, np.int32(NEVER))[text.codes]


def _iso_day(text: str) -> int:
    try:
        return day_number(date.fromisoformat(text))
    except ValueError:
        return NEVER
