"""A column of dates as day numbers."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.inputs.values.date_forms import LAST_SHORT_YEAR, PLACEHOLDER, Written, read_date
from hirem_spark.inputs.values.days import NEVER, day_number
from hirem_spark.inputs.values.raw import RawColumn, narrow
from hirem_spark.inputs.values.readings import Attempt, Readings

# The dates that a claim can have: a judgement, which guards against a mistyped year.
FIRST_DATE = date(1901, 1, 1)
LAST_DATE = date(2199, 12, 31)
# How much later a serial number is in the 1904 date system.
_LATER_FROM_1904 = (date(1904, 1, 1) - date(1899, 12, 30)).days
_ORDERS = ("dmy", "mdy", "ymd")
# What systems store for "no date": the ends of their date types, and round dates far from claims.
_PLACEHOLDERS = (
    "0001-01-01",
    "1753-01-01",
    "1800-01-01",
    "1899-12-30",
    "1899-12-31",
    "1900-01-01",
    "1901-01-01",
    "1904-01-01",
    "1970-01-01",
    "2099-12-31",
    "2100-01-01",
    "2100-12-31",
    "2199-12-31",
    "2262-04-11",
    "2999-12-31",
    "3000-01-01",
    "3000-12-31",
    "4712-12-31",
    "9999-01-01",
    "9999-12-31",
)
_PLACEHOLDER_DAYS = [day_number(date.fromisoformat(text)) for text in _PLACEHOLDERS]
# A time of day after a date, with its zone.
_TIME = (
    r"(?i)(T|,? +|:)\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)?$"
)


@dataclass(frozen=True)
class DateAttempts:
    """A column of dates under each order of day, month and year."""

    by_order: dict[str, Attempt]
    # The rows that are written in each form. There are none if the column was stored as dates.
    rows_by_form: dict[str, np.ndarray]


def _checked(days: np.ndarray) -> Attempt:
    """The days with placeholders marked. One outside the dates of claims is unreadable."""
    days = np.where(np.isin(days, _PLACEHOLDER_DAYS), PLACEHOLDER, days).astype(np.int32)
    too_early = days < day_number(FIRST_DATE)
    too_late = (days > day_number(LAST_DATE)) & (days < PLACEHOLDER)
    return Attempt(days, too_early | too_late)


def _stored_days(values: pa.Array) -> np.ndarray:
    """A timestamp counts for its date in its own zone."""
    if getattr(values.type, "tz", None):
        values = pc.local_timestamp(values)
    if not pa.types.is_date32(values.type):
        values = pc.floor_temporal(values, unit="day").cast(pa.date32())
    return values.cast(pa.int32()).fill_null(NEVER).to_numpy()


def try_dates(raw: RawColumn, order: str | None = None) -> DateAttempts:
    """Read the column in the given order, or else in each. Every distinct text is read once."""
    orders = [order] if order else _ORDERS
    if pa.types.is_timestamp(raw.values.type) or pa.types.is_date(raw.values.type):
        stored = _checked(_stored_days(raw.values))
        return DateAttempts(dict.fromkeys(orders, stored), rows_by_form={})

    written = raw.strings().fill_null("").dictionary_encode()
    without_times = pc.replace_substring_regex(narrow(written.dictionary), _TIME, "")
    distinct = pc.utf8_lower(without_times).dictionary_encode()
    texts = distinct.dictionary.to_pylist()
    text_of_row = distinct.indices.to_numpy()[written.indices.to_numpy()]
    # Unless the order is given, a two-digit year in the future is more likely a day.
    latest_short_year = LAST_SHORT_YEAR if order else date.today().year + 1

    def read_texts(in_order: str) -> list[Written]:
        return [read_date(text, in_order, latest_short_year) for text in texts]

    def attempt(dates: list[Written]) -> Attempt:
        days = np.array([parsed.day for parsed in dates], np.int32)
        if raw.from_1904:
            days[[parsed.form == "serial" for parsed in dates]] += _LATER_FROM_1904
        per_text = _checked(days)
        return Attempt(per_text.values[text_of_row], per_text.unreadable[text_of_row])

    first_reading = read_texts(orders[0])
    forms = np.array([parsed.form for parsed in first_reading], str)
    by_order = dict.fromkeys(orders, attempt(first_reading))
    order_matters = np.isin(forms, ["ordered", "month"]).any()
    if order_matters:
        for other in orders[1:]:
            by_order[other] = attempt(read_texts(other))

    is_date = by_order[orders[0]].values < PLACEHOLDER
    rows_by_form = {}
    for form in np.unique(forms):
        rows = (forms == form)[text_of_row] & is_date
        if form and rows.any():
            rows_by_form[str(form)] = rows
    return DateAttempts(by_order, rows_by_form)


def read_dates(raw: RawColumn, order: str | None = None) -> Readings:
    """Day numbers: NEVER where missing, and PLACEHOLDER for the likes of 9999-12-31.

    A time of day is dropped as written, whatever its zone.
    """
    in_order = f" in the order {order}" if order else ""
    problem = f"is not a date from {FIRST_DATE.year} to {LAST_DATE.year}{in_order}. Correct it."
    attempts = try_dates(raw, order)
    forms = attempts.rows_by_form
    found = Readings.of("date_order", raw, attempts.by_order, problem)
    if not order and "ordered" in forms and ("iso" in forms or "serial" in forms):
        raw.refuse(
            forms["ordered"],
            "is written differently from other dates in the column, as when a spreadsheet has "
            "swapped some days and months. Write them all one way or, if they are right, "
            "set `date_order`.",
        )
    found.rows_by_form = forms
    found.evidence.date_forms = {form: raw.place_of_first(rows) for form, rows in forms.items()}
    if "serial" in forms:
        found.form = f"Excel serial numbers, counted from {1904 if raw.from_1904 else 1900}"
    return found
