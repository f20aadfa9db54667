"""One heading or row label of a triangle: a lag, a period, all earlier periods, or none of them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from hirem_spark.inputs.files.delimited import TOTAL
from hirem_spark.inputs.values.date_forms import LAST_SHORT_YEAR, PLACEHOLDER, read_date
from hirem_spark.inputs.values.dates import FIRST_DATE, LAST_DATE
from hirem_spark.inputs.values.days import day_number, to_date

# The words of a row or column that is worked out from the triangle.
SUMMARY = (
    rf"{TOTAL}|\b(avg|averages?|mean|median|weighted|wtd|simple|select\w*|factors?|ratios?|links?"
    r"|[lc]dfs?|ata|age.to.\w+|ult|ultimates?|latest|diagonal|ibnr|unpaid|reserves?|pattern"
    r"|m(in|ax)(imum)?|all|check)\b"
)
# A year and a number within it, as in 2020-01, 2020.1 or 20201.
YEAR_AND_PART = r"((?:19|20)\d\d)[-/._ ]?0?([1-4])"
_PRIOR = r"\b(prior|earlier|before|pre|older|previous|vorjahre?|ant[eé]rieure?s?)(\b|\d)|[<≤]"
# Schedule P numbers its lines, as in "2. 2014", and a footnote leaves a mark.
_DECORATION = r"^\d\d?\.\s+(?=\d{4}\W*$)|[\s*†.]+$|\s*\([a-z]\)$"
# A format for amounts may have reached the labels, as in 2,017 or 1.2E+01.
_YEAR_IN_THOUSANDS = r"^(1(?=.9)|2(?=.0))[,. '](\d{3})([.,]0+)?$"
_WITH_EXPONENT = r"\d(\.\d+)?e\+\d\d?"
_TIME_OF_DAY = r"[t ]\d\d?:\d\d.*$"
# A number among words, as in 3, AY+3, dev_3 or 36 months. A workbook adds decimals.
_COUNT = r"(?P<before>\D*?)(?P<number>\d{1,4})(\.0+(e0)?)?(?P<after>\D*)"
# A period among words, as in AY 2020, FY2019/20 or 2023 YTD.
_PERIOD_AMONG_WORDS = r"(?P<before>\D*)(?P<period>\d.*?\d)(?P<after>\s*\(.*\)|\D*)"
# The words that do not tell one series of headings from another.
_UNITS = r"\b(m|mo|mos|mths?|months?|y|yrs?|years?|st|nd|rd|th|and|later|over|plus)\b"
_TWO_NUMBERS = r"(\d{1,4}) ?(?:[-/]|to) ?(\d{1,4})"
# By how many periods or months one heading follows another.
_STEPS = (1, 3, 6, 12)
# A sheet's headings may have a gap or an odd last one. A judgement.
_MOSTLY_REGULAR = 0.6
_ORDERS = ("dmy", "mdy")


class Kind(Enum):
    """What a label names."""

    NOTHING = auto()
    COUNT = auto()
    # Ages from and to, as in 12-24. It may head increments or factors.
    RANGE = auto()
    PERIOD = auto()
    PRIOR = auto()


class Label(NamedTuple):
    """A label's kind, the number or period in it, and the words around that."""

    kind: Kind
    core: str = ""
    words: str = ""


def fiscal_year(text: str) -> int | None:
    """The year in which a year such as 2016/17, 16-17 or 2016-2017 ends."""
    found = re.fullmatch(r"(\d\d|\d{4}) ?[-/] ?(\d\d|\d{4})", text)
    if not found:
        return None
    year = int(found[1]) + 1
    if len(found[1]) == 2:
        year += 2000 if 2000 + year <= LAST_SHORT_YEAR else 1900
    return year if str(year).endswith(found[2]) else None


def _month(text: str, order: str) -> int | None:
    """The number of the month that a period ends in."""
    if year := fiscal_year(text):
        return year * 12 + 11
    day = read_date(text, order, LAST_SHORT_YEAR).day
    if day >= PLACEHOLDER or not day_number(FIRST_DATE) <= day <= day_number(LAST_DATE):
        return None
    return to_date(day).year * 12 + to_date(day).month - 1


def _is_period(text: str) -> bool:
    return any(_month(text, order) for order in (*_ORDERS, "ymd"))


def _words(found: re.Match[str]) -> str:
    letters = re.sub(r"[\W_]+", " ", f"{found['before']} {found['after']}")
    return " ".join(re.sub(_UNITS, "", letters).split())


@lru_cache(maxsize=2**14)
def read_label(written: str) -> Label:
    """What a heading, or the first cell of a row, says."""
    text = unicodedata.normalize("NFKC", written).casefold().strip()
    text = re.sub("[\u2010-\u2015]", "-", text)
    text = re.sub(_DECORATION, "", re.sub(_TIME_OF_DAY, "", text))
    text = re.sub(_YEAR_IN_THOUSANDS, r"\1\2", text)
    if re.fullmatch(_WITH_EXPONENT, text) and float(text).is_integer():
        text = f"{float(text):.0f}"
    if re.search(_PRIOR, text) and not re.search(TOTAL, text):
        return Label(Kind.PRIOR)
    if re.search(SUMMARY, text.replace("_", " ")) and "reserve" not in text:
        return Label(Kind.NOTHING)
    if _is_period(text) or re.fullmatch(YEAR_AND_PART, text):
        return Label(Kind.PERIOD, text)
    if short_year := re.fullmatch(r"fy ?'?(\d\d)", text):
        return Label(Kind.PERIOD, short_year[1], "fy")
    found = re.fullmatch(_PERIOD_AMONG_WORDS, text)
    if found and _is_period(found["period"]):
        return Label(Kind.PERIOD, found["period"], _words(found))
    if (years := re.fullmatch(_TWO_NUMBERS, text)) and _is_period(years[1]):
        return Label(Kind.PRIOR if _is_period(years[2]) else Kind.NOTHING)
    found = re.fullmatch(_COUNT, text)
    if found and int(found["number"]) < FIRST_DATE.year:
        return Label(Kind.COUNT, found["number"], _words(found))
    return Label(Kind.NOTHING)


class Series(NamedTuple):
    """Headings of one form, such as AY+0, AY+1 and AY+2."""

    kind: Kind
    words: str
    # The number or period of each, by its position in the header.
    cores: dict[int, str]

    @property
    def is_regular(self) -> bool:
        """Whether they mostly move in equal steps, as amounts in a row do not."""
        cores = list(self.cores.values())
        if self.kind is not Kind.PERIOD:
            return _has_equal_steps([int(core) for core in cores])
        return any(
            _has_equal_steps([_month(core, order) or 0 for core in cores]) for order in _ORDERS
        )


def _has_equal_steps(numbers: Sequence[int]) -> bool:
    steps = [abs(after - before) for before, after in pairwise(numbers)]
    most = max(map(steps.count, _STEPS))
    return most > 0 and most >= _MOSTLY_REGULAR * len(steps)


def series_in(header: Sequence[str]) -> list[Series]:
    """The header's series of lags and of periods, the longest first."""
    cores: dict[tuple[Kind, str], dict[int, str]] = defaultdict(dict)
    for position, heading in enumerate(header):
        label = read_label(heading)
        if label.kind in (Kind.COUNT, Kind.PERIOD):
            cores[label.kind, label.words][position] = label.core
        if ages := re.fullmatch(rf"{_TWO_NUMBERS}\D*", heading.strip()):
            cores[Kind.RANGE, ""][position] = ages[2]
    found = [Series(kind, words, own) for (kind, words), own in cores.items()]
    return sorted(found, key=lambda series: (-len(series.cores), series.kind is Kind.RANGE))
