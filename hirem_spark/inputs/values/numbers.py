"""Numbers as spreadsheets and claims systems write them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.inputs.values.raw import RawColumn, flags, is_nothing, narrow
from hirem_spark.inputs.values.readings import Attempt, Readings

_CURRENCY = (
    r"(?:(?:US|A|C|NZ|HK|R)?\$|[€£¥₹₩₪₺₽]"
    r"|EUR|USD|GBP|CHF|AUD|CAD|NZD|JPY|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|INR|kr\.?|zł|Kč)"
)
# The codes that are the same currency as a sign.
_SIGN_OF_CODE = {"EUR": "€", "GBP": "£", "USD": "$"}
# The decimal marks.
_MARKS = (".", ",")
# The ways to write a negative number: (12), -12 and 12-.
_NEGATIVE = r"^\( *(.*?) *\)$|^- *(.*)$|^(.*?) *-$"
# Numbers that Arrow can read as they are. Three decimals could be a group of thousands.
_SIMPLE = r"^-?(0|[1-9]\d*)$|^-?\d+\.(\d\d?|\d{4,})$"
_PROBLEM = "is not a number. Correct it, or check that the column is the right one."


@dataclass(frozen=True)
class _Unsigned:
    """Numbers as text without currency and sign, and which of them are negative."""

    digits: pa.Array
    negative: np.ndarray


def _unsigned(text: pa.Array) -> _Unsigned:
    # The minus sign and the en dash; then the narrow spaces and apostrophes that group digits.
    text = pc.replace_substring_regex(narrow(text), "[\u2212\u2013]", "-")
    text = pc.replace_substring_regex(text, "[\u00a0\u202f\u2009'\u2019]", " ")
    currency_at_an_end = rf"^([-+( ]*){_CURRENCY}|{_CURRENCY}([-) ]*)$"
    text = pc.replace_substring_regex(text, currency_at_an_end, r"\1\2")
    text = pc.utf8_trim_whitespace(text)
    # Accounting formats show zero as a dash.
    text = pc.if_else(pc.equal(text, "-"), "0", text)
    negative = pc.match_substring_regex(text, _NEGATIVE)
    without_minus = pc.replace_substring_regex(text, _NEGATIVE, r"\1\2\3")
    without_plus = pc.replace_substring_regex(text, r"^\+", "")
    digits = pc.if_else(negative, without_minus, without_plus)
    return _Unsigned(digits, flags(negative))


def _with_mark(digits: pa.Array, mark: str) -> Attempt:
    """The values if `mark` is the decimal mark. An empty row counts as unreadable."""
    # A workbook's numeric cell among text cells is a number whatever the mark.
    digits = pc.replace_substring_regex(digits, r"^(\d+)\.(\d{10}e0)$", rf"\1{mark}\2")
    separator = "[, ]" if mark == "." else "[. ]"
    in_thousands = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+"
    # As in India: 12,34,567.
    in_lakhs = rf"[1-9]\d?({separator}\d\d)+{separator}\d{{3}}"
    whole = rf"(\d+|{in_thousands}|{in_lakhs})"
    number = rf"^({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"
    fits = pc.match_substring_regex(digits, number)

    plain = pc.if_else(fits, digits, None)
    plain = pc.replace_substring_regex(plain, separator, "")
    plain = pc.replace_substring(plain, mark, ".")
    values = plain.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return Attempt(values, unreadable=~flags(fits))


def looks_numeric(text: pa.Array) -> np.ndarray:
    """Which values are numbers with either decimal mark. A dash alone is not taken for one."""
    digits = _unsigned(text).digits
    with_point = _with_mark(digits, ".")
    with_comma = _with_mark(digits, ",")
    unreadable = with_point.unreadable & with_comma.unreadable
    has_digit = flags(pc.match_substring_regex(text, r"\d"))
    return has_digit & ~unreadable


def _currencies(raw: RawColumn, text: pa.Array) -> dict[str, str]:
    """The place of an example of each currency in the column."""
    matches = pc.extract_regex(text, f"(?P<sign>{_CURRENCY})")
    signs = pc.struct_field(matches, [0])
    examples = {}
    for sign in pc.unique(signs).drop_null().to_pylist():
        row = pc.index(signs, sign).as_py()
        examples[_SIGN_OF_CODE.get(sign, sign)] = raw.place(row)
    return examples


def _stored_numbers(raw: RawColumn) -> np.ndarray:
    # Through text, a decimal becomes the same float as it would from a CSV.
    values = raw.values.cast(pa.string()) if pa.types.is_decimal(raw.values.type) else raw.values
    return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _without_blanks(text: pa.Array) -> pa.Array:
    return pc.if_else(pa.array(is_nothing(text)), None, text)


def _is_simple(text: pa.Array) -> bool:
    return bool(pc.all(pc.match_substring_regex(text, _SIMPLE)).as_py())


def _attempts(text: pa.Array, marks: Sequence[str], simple: bool) -> dict[str, Attempt]:
    if simple:
        numbers = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        has_point = flags(pc.match_substring(text, "."))
        return {mark: Attempt(numbers, has_point & (mark == ",")) for mark in marks}
    filled = flags(text.is_valid())
    unsigned = _unsigned(text)
    attempts = {}
    for mark in marks:
        sizes = _with_mark(unsigned.digits, mark)
        numbers = np.where(unsigned.negative, -sizes.values, sizes.values)
        unreadable = sizes.unreadable | ~np.isfinite(numbers)
        attempts[mark] = Attempt(numbers, filled & unreadable)
    return attempts


def try_numbers(raw: RawColumn) -> dict[str, Attempt]:
    """The column with each decimal mark."""
    if raw.is_numeric:
        numbers = _stored_numbers(raw)
        return dict.fromkeys(_MARKS, Attempt(numbers, np.isinf(numbers)))
    text = _without_blanks(raw.strings())
    return _attempts(text, _MARKS, _is_simple(text))


def _flags_as_digits(text: pa.Array) -> pa.Array:
    lower_case = pc.ascii_lower(text)
    text = pc.if_else(pc.equal(lower_case, "true"), "1", text)
    return pc.if_else(pc.equal(lower_case, "false"), "0", text)


def read_numbers(raw: RawColumn, mark: str | None = None, flag: bool = False) -> Readings:
    """Floats, NaN where missing. A `flag` may also be written TRUE or FALSE."""
    marks = [mark] if mark else _MARKS
    if raw.is_numeric or pa.types.is_boolean(raw.values.type):
        numbers = _stored_numbers(raw)
        raw.refuse(np.isinf(numbers), "is not a finite number. Correct it.")
        return Readings.typed("decimal", marks, numbers)

    text = raw.strings()
    if flag:
        text = _flags_as_digits(text)
    text = _without_blanks(text)
    simple = _is_simple(text)
    problem = _PROBLEM
    if mark:
        problem = (
            f'is not a number with the decimal mark "{mark}". Correct it, or the setting `decimal`.'
        )
    found = Readings.of("decimal", raw, _attempts(text, marks, simple), problem)
    if not simple and (currencies := _currencies(raw, text)):
        found.evidence.currencies = currencies
        found.form = f"amounts in {min(currencies)}"
    return found
