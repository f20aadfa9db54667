"""Dates as spreadsheets and claims systems write them."""

import re
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.inputs.days import NEVER, day_number
from hirem_spark.inputs.raw import NOTHING, RawColumn
from hirem_spark.inputs.readings import Readings

FIRST_DATE, LAST_DATE = date(1901, 1, 1), date(2199, 12, 31)
# A date that stands for "not yet", and text that is no date.
PLACEHOLDER, _BAD = NEVER - 1, NEVER - 2
_PLACEHOLDERS = [(1, 1, 1), (1753, 1, 1), (1800, 1, 1), (1899, 12, 30), (1899, 12, 31), (1900, 1, 1), (1901, 1, 1)]
_PLACEHOLDERS += [(1970, 1, 1), (2099, 12, 31), (2100, 1, 1), (2100, 12, 31), (2199, 12, 31), (2262, 4, 11)]
_PLACEHOLDERS += [(2999, 12, 31), (3000, 1, 1), (3000, 12, 31), (4712, 12, 31), (9999, 1, 1), (9999, 12, 31)]
_PLACEHOLDER_DAYS = [day_number(date(*parts)) for parts in _PLACEHOLDERS]
_ZERO_DATES = r"0|1|0{8}|9{8}|0+[-/.]0+[-/.]0+|0?[01][-/.]0?[01][-/.]1900|1900-01-00|\d\d?[-/.]\d\d?[-/.]9999"
_ORDERS = ("dmy", "mdy", "ymd")
_TIME = r"(?i)(T|,? +|:)\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)?$"
_EXCEL_ZERO = day_number(date(1899, 12, 30))
# English, German, French, Dutch and Spanish, by their first letters.
_MONTH_NAMES = "jan ene|feb fév fev|mar mär mrz mrt maa|apr avr abr|may mai mei|jun juin|jul juil|aug aoû aou ago"
_MONTH_NAMES += "|sep|oct okt|nov|dec dez déc dic"
_MONTHS = {start: month for month, starts in enumerate(_MONTH_NAMES.split("|"), 1) for start in starts.split()}


def _day(year: str, month: int | str, day: str, latest_year: int) -> int:
    if len(year) not in (2, 4) or len(day) > 2:
        return _BAD
    number = int(year) + (0 if len(year) == 4 else 1900 if int(year) >= 70 else 2000)
    try:
        return day_number(date(number, int(month), int(day))) if len(year) == 4 or number <= latest_year else _BAD
    except ValueError:
        return _BAD


def _named_month(text: str) -> int:
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +|(?<=\d)(st|nd|rd|th)\b", "", text)
    words, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    month = len(words) == 1 and (_MONTHS.get(words[0][:4]) or _MONTHS.get(words[0][:3]))
    if not month or len(numbers) != 2:
        return _BAD
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return _day(year, month, day, 2069)


def _read(text: str, order: str, latest_year: int) -> tuple[int, str]:
    """The day number, and the form that the text has."""
    if text in (*NOTHING, "-"):
        return NEVER, ""
    if re.fullmatch(_ZERO_DATES, text):
        return PLACEHOLDER, ""
    if parts := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text) or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return _day(parts[1], parts[2], parts[3], 0), "iso"
    if parts := re.fullmatch(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d\d|\d{4})", text):
        named = dict(zip(order, parts.groups(), strict=True))
        return _day(named["y"], named["m"], named["d"], latest_year), "ordered"
    # Five digits run from 1927 to 2173, so a year or a year and month is not taken for one.
    if parts := re.fullmatch(r"(\d{5}|2958465)([.,]\d+)?(e0)?", text):
        return _EXCEL_ZERO + int(parts[1]), "serial"
    return _named_month(text), "named"


def _checked(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    days = np.where(np.isin(days, _PLACEHOLDER_DAYS), PLACEHOLDER, days).astype(np.int32)
    return days, (days < day_number(FIRST_DATE)) | ((days > day_number(LAST_DATE)) & (days < PLACEHOLDER))


def read_dates(raw: RawColumn, order: str | None = None) -> Readings:
    """Day numbers: NEVER where missing, PLACEHOLDER for the likes of 9999-12-31. A time is dropped as written."""
    orders, kind = [order] if order else _ORDERS, raw.values.type
    in_order = f" in the order {order}" if order else ""
    problem = f"is not a date from {FIRST_DATE.year} to {LAST_DATE.year}{in_order}. Correct it."
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        local = pc.local_timestamp(raw.values) if getattr(kind, "tz", None) else raw.values
        dates = local if pa.types.is_date32(kind) else pc.floor_temporal(local, unit="day").cast(pa.date32())
        days, bad = _checked(dates.cast(pa.int32()).fill_null(NEVER).to_numpy())
        raw.refuse(bad, problem)
        return Readings("date_order", dict.fromkeys(orders, days))
    written = raw.strings().fill_null("").dictionary_encode()
    dated = pc.utf8_lower(pc.replace_substring_regex(written.dictionary, _TIME, "")).dictionary_encode()
    texts, position = dated.dictionary.to_pylist(), dated.indices.to_numpy()[written.indices.to_numpy()]
    # Unless the order is given, a two-digit year in the future is more likely a day.
    latest_year = 2069 if order else date.today().year + 1
    tries: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    forms = np.array([], str)
    for one in orders:
        if tries and "ordered" not in forms:
            tries[one] = tries[orders[0]]
            continue
        read = [_read(text, one, latest_year) for text in texts]
        days, bad = _checked(np.array([day for day, _ in read], np.int32))
        forms = np.where(days == PLACEHOLDER, "", [form for _, form in read]) if not tries else forms
        tries[one] = days[position], bad[position]
    found = Readings.of("date_order", raw, tries, problem)
    if not order and "ordered" in forms and {"iso", "serial"} & set(forms):
        raw.refuse(
            (forms == "ordered")[position],
            "is written differently from other dates in the column, as when a spreadsheet has swapped some days and "
            "months. Write them all one way or, if they are right, set `date_order`.",
        )
    found.form = "Excel serial numbers, counted from 1900" if "serial" in forms else ""
    return found
