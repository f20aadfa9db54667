"""Numbers as spreadsheets and claims systems write them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.inputs.raw import RawColumn, flags, is_nothing
from hirem_spark.inputs.readings import Readings

_CURRENCY = (
    r"(?:(?:US|A|C|NZ|HK|R)?\$|[€£¥₹₩₪₺₽]|EUR|USD|GBP|CHF|AUD|CAD|NZD|JPY|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|INR|kr\.?|zł|Kč)"
)
_SIMPLE = r"^-?(0|[1-9]\d*)$|^-?\d+\.(\d\d?|\d{4,})$"
_PROBLEM = "is not a number. Correct it, or check that the column is the right one."


def _unsigned(text: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The digits without currency and sign, and which are negative."""
    text = pc.replace_substring_regex(text, "[\u2212\u2013]", "-")
    text = pc.replace_substring_regex(text, "[\u00a0\u202f\u2009'\u2019]", " ")
    text = pc.utf8_trim_whitespace(
        pc.replace_substring_regex(text, rf"^([-+( ]*){_CURRENCY}|{_CURRENCY}([-) ]*)$", r"\1\2")
    )
    # Accounting formats show zero as a dash.
    text = pc.if_else(pc.equal(text, "-"), "0", text)
    negative = r"^\( *(.*?) *\)$|^- *(.*)$|^(.*?) *-$"
    signed = pc.match_substring_regex(text, negative)
    digits = pc.if_else(
        signed, pc.replace_substring_regex(text, negative, r"\1\2\3"), pc.replace_substring_regex(text, r"^\+", "")
    )
    return digits, flags(signed)


def _with_mark(digits: pa.Array, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The values if `mark` is the decimal mark, and which rows fit that."""
    # A workbook's numeric cell among text cells is a number whatever the mark.
    digits = pc.replace_substring_regex(digits, r"^(\d+)\.(\d{10}e0)$", rf"\1{mark}\2")
    separator = "[, ]" if mark == "." else "[. ]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({separator}\d{{3}})+|[1-9]\d?({separator}\d\d)+{separator}\d{{3}})"
    fits = pc.match_substring_regex(digits, rf"^({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$")
    plain = pc.replace_substring(pc.replace_substring_regex(pc.if_else(fits, digits, None), separator, ""), mark, ".")
    return plain.cast(pa.float64()).to_numpy(zero_copy_only=False), flags(fits)


def looks_numeric(text: pa.Array) -> np.ndarray:
    digits = _unsigned(text)[0]
    return (_with_mark(digits, ".")[1] | _with_mark(digits, ",")[1]) & flags(pc.match_substring_regex(text, r"\d"))


def _currencies(raw: RawColumn, text: pa.Array) -> dict[str, str]:
    signs = pc.struct_field(pc.extract_regex(text, f"(?P<sign>{_CURRENCY})"), [0])
    same = {"EUR": "€", "GBP": "£", "USD": "$"}
    found = pc.unique(signs).drop_null().to_pylist()
    return {same.get(sign, sign): raw.place(pc.index(signs, sign).as_py()) for sign in found}


def read_numbers(raw: RawColumn, mark: str | None = None, flag: bool = False) -> Readings:
    """Floats, NaN where missing. A `flag` may also be written TRUE or FALSE."""
    marks = [mark] if mark else [".", ","]
    if raw.is_numeric or pa.types.is_boolean(raw.values.type):
        # Through text, a decimal becomes the same float as it would from a CSV.
        values = raw.values.cast(pa.string()) if pa.types.is_decimal(raw.values.type) else raw.values
        numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        raw.refuse(np.isinf(numbers), "is not a finite number. Correct it.")
        return Readings("decimal", dict.fromkeys(marks, numbers))
    text = raw.strings()
    for word, digit in (("true", "1"), ("false", "0")) if flag else ():
        text = pc.if_else(pc.equal(pc.ascii_lower(text), word), digit, text)
    missing = is_nothing(text)
    currency: dict[str, str] = {}
    text = pc.if_else(pa.array(missing), None, text)
    if pc.all(pc.match_substring_regex(text, _SIMPLE)).as_py():
        numbers = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        tries = {one: (numbers, flags(pc.match_substring(text, ".")) & (one == ",")) for one in marks}
    else:
        currency, (digits, negative), tries = _currencies(raw, text), _unsigned(text), {}
        for one in marks:
            numbers, fits = _with_mark(digits, one)
            tries[one] = np.where(negative, -numbers, numbers), ~missing & ~(fits & np.isfinite(numbers))
    problem = (
        f'is not a number with the decimal mark "{mark}". Correct it, or the setting `decimal`.' if mark else _PROBLEM
    )
    found = Readings.of("decimal", raw, tries, problem)
    found.currency, found.form = currency, f"amounts in {min(currency)}" if currency else ""
    return found
