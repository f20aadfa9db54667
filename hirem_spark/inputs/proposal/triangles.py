"""Which columns a triangle, or a file of premium, has.

The reader of triangles understands their layout, and `init` asks what that leaves open.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hirem_spark.config.triangles import FURTHER_SOURCES
from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates.header import DEVELOPMENT, ORIGIN, WantedTriangle, wide_series
from hirem_spark.inputs.aggregates.measures import OTHER, measure_named
from hirem_spark.inputs.aggregates.period_labels import Kind, read_label
from hirem_spark.inputs.files.headers import everything
from hirem_spark.inputs.patterns import NEARLY_ALL
from hirem_spark.inputs.proposal.draft import Draft, Keys, Setting
from hirem_spark.inputs.proposal.entries import source_entry
from hirem_spark.inputs.proposal.exports import Export, read_exports
from hirem_spark.inputs.proposal.fields import Field, listed, share
from hirem_spark.inputs.proposal.names import words
from hirem_spark.inputs.proposal.records import records_draft
from hirem_spark.inputs.values.days import SHORTEST_MONTH_DAYS

# A triangle holds only periods and amounts, so names must tell which amounts.
_OF_PREMIUM = {
    "premium": r".*\bprem(ium)?s?\b.*|[gn]?ep",
    "expected_loss_ratio": r".*loss ratio|i?elr",
}
_OF_AMOUNTS = {
    "counts": r".*\b(counts?|number|ratios?|factors?)\b.*",
    "case_reserve": r"(case|outstanding|o ?s)( (case )?(reserves?|estimates?))?|reserves?",
    "incurred": r".*\bincur.*|reported( loss(es)?| claims)?",
    "paid": r".*\bpaid\b.*|cumulative|incremental|payments?|amount|values?|loss(es)?",
}
# A column of this name may tell paid from incurred in words of its own.
_SAYS_MEASURE = r"((data|value|amount|triangle) )?(type|kind)|measure|metric|variable|basis|item"
# A wide sheet has at least this many columns of development.
_FEWEST_COLUMNS = 2
# Judgements: by what share of its steps a wide sheet's columns get shorter more often than longer,
# and how many rows it can have.
_LEAST_SLOPE = 0.5
_MOST_WIDE_ROWS = 10_000
# A triangle fills half of its square, or a little less if it has holes.
_FILLED = 0.4
# So many of a column's values show whether it holds periods.
_SAMPLE = 200


def _named(fields: Sequence[Field], pattern: str) -> list[Field]:
    return [field for field in fields if re.fullmatch(pattern, words(field.name))]


def _roles(fields: Sequence[Field], patterns: dict[str, str]) -> dict[str, list[Field]]:
    """The columns of numbers that each pattern names. A column has the first role that fits."""
    roles: dict[str, list[Field]] = {}
    left = [field for field in fields if field.as_numbers]
    for key, pattern in patterns.items():
        if found := _named(left, pattern):
            roles[key] = found
            left = [field for field in left if field not in found]
    return roles


def _columns(roles: dict[str, list[Field]]) -> dict[str, Setting]:
    columns = {}
    for key, fields in roles.items():
        question = f"Which is the {key}: {listed(fields)}?" if len(fields) > 1 else ""
        if question and key in ("paid", "incurred"):
            question += " A list of columns is added up."
        columns[key] = Setting(fields[0].name, question=question)
    return columns


def _mostly(field: Field, kind: Kind) -> bool:
    """Whether its labels are of that kind, but for a few such as "Prior" and "Total"."""
    some = field.levels[:: field.distinct // _SAMPLE + 1]
    return share(np.array([read_label(level).kind is kind for level in some])) > 1 / 2


def _holds_periods(field: Field) -> bool:
    """Numbers pass for years and dates too easily, so those must be plausible, and no money."""
    if field.as_numbers is None:
        return _mostly(field, Kind.PERIOD)
    is_named = field.suggests("date") or _named([field], f"{ORIGIN}|{DEVELOPMENT}")
    if field.suggests("paid") and not is_named:
        return False
    return _mostly(field, Kind.PERIOD) and bool(is_named or field.is_year or field.is_surely_a_date)


def _is_label(field: Field) -> bool:
    """Serial numbers with gaps can pass for money, so a name that says they are ids comes first."""
    if field.has_decimals or _holds_periods(field):
        return False
    return field.suggests("identifier") or not field.looks_like_money


def _combinations(fields: Sequence[Field]) -> int:
    codes = pd.DataFrame({place: field.text.codes for place, field in enumerate(fields)})
    return len(codes.drop_duplicates())


def _add_segments(draft: Draft, keys: list[Field], others: list[Field]) -> None:
    """The columns that tell apart all the rows of one cell become segments, if there are such."""
    segments: list[Field] = []
    labels = [field for field in others if _is_label(field)]
    # Text comes first, since a further amount tells rows apart as well.
    for field in sorted(labels, key=lambda field: (field.as_numbers is not None, field.distinct)):
        if _combinations([*keys, *segments, field]) > _combinations([*keys, *segments]):
            segments.append(field)
    if _combinations([*keys, *segments]) < len(keys[0].text):
        segments = []
    for field in others:
        if field not in segments:
            draft.left_out[field.name] = "it is no segment, and no amount that a triangle takes"
    if not segments:
        return
    names = [field.name for field in segments]
    draft.top["segment_by"] = Setting(names, check="each has a triangle of its own.")
    for field in _named(segments, _SAYS_MEASURE):
        question = (
            f"Are {', '.join(field.levels)} in {field} parts of the book, which add up? If so, "
            f"answer {names}. If they are paid, incurred and the like, leave {field} out of that "
            "list, and say which is which in input.triangles.measures."
        )
        draft.top["segment_by"] = Setting(names, question=question)


def _by_date(fields: Sequence[Field]) -> list[Field]:
    """The earliest first, as far as they can be read as dates."""
    return sorted(fields, key=lambda field: np.nanmean(field.days) if field.as_dates else np.inf)


def _axes(export: Export) -> dict[str, list[Field]]:
    """The columns of origin and development, by their names or else by the order of their dates."""
    periods = _by_date([field for field in export.fields if _holds_periods(field)])
    counts = [
        field for field in export.fields if field not in periods and _mostly(field, Kind.COUNT)
    ]
    origins = _named([*periods, *counts], ORIGIN)
    developments = _named([*periods, *counts], DEVELOPMENT)
    origins = origins or [field for field in periods if field not in developments][:1]
    if origins and not developments:
        first = origins[0]
        later = [field for field in periods[::-1] if _combinations([first, field]) > first.distinct]
        # A claim's report and its closing do not say when its money was paid.
        later = [field for field in later if not field.suggests("report_date")]
        later = [field for field in later if not field.suggests("settlement_date")]
        lags = [field for field in counts if field not in origins and _is_grid(first, field)]
        developments = [field for field in later if field.suggests("payment_date")] or later or lags
    if not origins or not developments:
        return {}

    # A year beside its dates, or a lag beside its valuation, leaves nothing to choose.
    origin = max(origins, key=lambda field: field.distinct)
    origins = [field for field in origins if _combinations([origin, field]) > origin.distinct]
    development = max(developments, key=lambda field: _combinations([origin, field]))
    cells = _combinations([origin, development])
    developments = [
        field for field in developments if _combinations([origin, development, field]) > cells
    ]
    return {"origin": [origin, *origins], "development": [development, *developments]}


def _is_grid(origin: Field, development: Field) -> bool:
    """Whether their values combine as a triangle's do."""
    cells = _combinations([origin, development])
    is_filled = cells >= _FILLED * origin.distinct * development.distinct
    return is_filled and cells > origin.distinct > 1 and development.distinct > 1


def _has_row_per_cell(axes: Sequence[Field], lines: Sequence[Field]) -> bool:
    """Whether the rows fill a triangle for each line. A column of ids then only numbers them."""
    origin, development = axes
    rows = len(origin.text)
    triangles = _combinations(lines) if lines and _combinations(axes) < rows else 1
    is_filled = rows >= _FILLED * triangles * origin.distinct * development.distinct
    return is_filled and _is_grid(origin, development) and _combinations([*axes, *lines]) == rows


def _are_single_days(origin: Field) -> bool:
    """Whether it has more dates than months, as the accidents of claims do."""
    if not origin.as_dates:
        return False
    days = np.nanmax(origin.days) - np.nanmin(origin.days)
    return bool(origin.distinct > days / SHORTEST_MONTH_DAYS + 1)


def _may_name_claims(field: Field, origin: Field) -> bool:
    """Whether each of its values has one origin, and an origin has several values."""
    has_one_origin = field.distinct >= NEARLY_ALL * _combinations([field, origin])
    # A premium is repeated too, but is that of a period.
    is_repeated = len(field.text) >= 2 * field.distinct and _are_single_days(origin)
    is_serial_number = is_repeated and not (field.has_decimals or _holds_periods(field))
    is_id = _is_label(field) or is_serial_number
    return is_id and has_one_origin and field.distinct > origin.distinct


def _long_draft(export: Export, unused: Sequence[Field] = ()) -> Draft | None:
    axes = _axes(export)
    if not axes:
        return None
    keys = [axes["origin"][0], axes["development"][0]]
    others = [field for field in export.fields if field not in (*keys, *unused)]
    roles = _roles(
        [field for field in others if not _holds_periods(field)], _OF_PREMIUM | _OF_AMOUNTS
    )
    counts = roles.pop("counts", [])
    others = [field for field in others if not any(field in fields for fields in roles.values())]
    ids = [field for field in others if _may_name_claims(field, keys[0])]
    lines = [field for field in others if field not in ids and field.as_numbers is None]
    if ids and not _has_row_per_cell(keys, lines):
        return None
    if "paid" not in roles:
        money = [field for field in others if field.looks_like_money and not _holds_periods(field)]
        money = [field for field in money if field not in counts]
        roles["paid"] = money or roles.pop("incurred", []) or roles.pop("case_reserve", [])
        others = [field for field in others if field not in money]
    if not roles["paid"]:
        return None

    draft = Draft()
    _add_segments(draft, keys, others)
    case_reserves = roles.pop("case_reserve", [])
    columns = _columns(axes | roles)
    if case_reserves and "incurred" not in roles:
        parts = [roles["paid"][0].name, case_reserves[0].name]
        columns["incurred"] = Setting(parts, check="paid plus the case reserve.")
    draft.input["triangles"] = _entry(export, columns, keys)
    return draft


def _entry(export: Export, columns: dict[str, Setting], periods: Sequence[Field]) -> Keys:
    """The source's entry, in which the columns of periods are read as dates, and not as amounts."""
    names = [field.name for field in periods]
    amounts = {key: setting for key, setting in columns.items() if setting.value not in names}
    dated = [field for field in periods if field.is_surely_a_date and field.as_numbers is None]
    dates = {f"{place} date": Setting(field.name) for place, field in enumerate(dated)}
    return source_entry(export, amounts | dates) | {"columns": columns}


def _holds_dates(column: Field) -> bool:
    """A claim's dates may be a year apart, and so pass for a header. Dates are no amounts."""
    is_serial_number = re.fullmatch(r"\d{5}", column.name) is not None
    return column.is_surely_a_date or (is_serial_number and column.is_plausible_date)


def _wide_draft(export: Export) -> Draft | None:
    by_measure = wide_series(["", *(field.name for field in export.fields)])
    if not by_measure:
        return None
    places = sorted(place - 1 for series in by_measure.values() for place in series.cores)
    developments = [export.fields[place] for place in places]
    if len(places) < _FEWEST_COLUMNS or len(export.fields) > 2 * len(places) + 1:
        return None
    if share(np.array([_holds_dates(field) for field in developments])) > 1 / 2:
        return None
    leading = export.fields[: places[0]]
    periods = [field for field in leading if _holds_periods(field)]
    counts = [field for field in leading if _mostly(field, Kind.COUNT)]
    origins = (_named(leading, ORIGIN) or periods or counts[-1:])[:1]

    # Unlike a file whose columns are merely numbered, a triangle's get shorter, or longer.
    series = next(iter(by_measure.values()))
    filled = [_rows_with_money(export.fields[place - 1]) for place in series.cores]
    slope = np.sign(np.diff(filled)).mean() if len(filled) > 1 else 0
    has_row_per_origin = bool(origins) and origins[0].distinct == len(origins[0].text)
    if abs(slope) < _LEAST_SLOPE and not (has_row_per_origin and series.is_regular and periods):
        return None

    draft = Draft()
    roles = _roles([field for field in export.fields if field not in developments], _OF_PREMIUM)
    if origins:
        named = [field for fields in roles.values() for field in fields]
        others = [field for field in leading if field not in (*origins, *named)]
        kinds = [read_label(str(text)).kind for text in origins[0].text]
        rows = np.array([kind is not Kind.NOTHING for kind in kinds])
        keys, *labels = [replace(field, text=field.text[rows]) for field in (*origins, *others)]
        _add_segments(draft, [keys], labels)
        roles["origin"] = origins
    columns = _columns(roles)
    # Every column of amounts may show the decimal mark.
    amounts = {"paid": Setting([field.name for field in developments if field.as_numbers])}
    draft.input["triangles"] = _entry(export, columns | amounts, origins) | {"columns": columns}
    return draft


def _rows_with_money(field: Field) -> int:
    has_money = field.text.categories.str.contains("[1-9]")
    return int(np.append(has_money, False)[field.text.codes].sum())


def _has_claims(export: Export) -> bool:
    return any(field.suggests("claim_id") for field in export.fields)


def _paid_claims_draft(export: Export) -> Draft | None:
    """A draft if each claim is one payment, and none is listed before it is paid.

    Such a list has no open claims to follow, but its payments make a whole triangle.
    """
    ids = [field for field in export.fields if field.suggests("claim_id")]
    paid_on = [
        field for field in export.fields if field.suggests("payment_date") and _holds_periods(field)
    ]
    if ids[0].distinct < len(ids[0].text) or len(paid_on) != 1 or paid_on[0].text.isna().any():
        return None
    if any(
        field.suggests("settlement_date") or field.suggests("status") for field in export.fields
    ):
        return None
    draft = _long_draft(export, unused=ids)
    if draft:
        draft.input["triangles"]["amounts"] = Setting("incremental")
        draft.left_out[ids[0].name] = "only paid claims are listed, so they are added to a triangle"
    return draft


def _own_draft(export: Export) -> Draft | None:
    """A draft if the export has origins and their development, and no claims to follow."""
    if _has_claims(export):
        return _paid_claims_draft(export)
    return _wide_draft(export) or _long_draft(export)


def _measure(export: Export, draft: Draft) -> str | None:
    """What a triangle holds, by the name of its column, its sheet or its file."""
    column = draft.input["triangles"]["columns"].get("paid")
    names = [str(column.value) if column else "", export.sheet or "", Path(export.path).stem]
    says_paid = ["paid" in words(name).split() for name in names]
    measures = [
        "paid" if paid else measure_named(name) for name, paid in zip(names, says_paid, strict=True)
    ]
    return next(filter(None, measures), None)


def _further_entry(own: Keys, main: Keys, measure: str) -> Keys:
    """Where a further triangle is, and the columns in which it differs from the paid one."""
    entry = {key: setting for key, setting in own.items() if key != "columns"}
    columns = {}
    for key, name in (("origin", "origin"), ("development", "development"), ("paid", measure)):
        if key in own["columns"] and own["columns"][key] != main["columns"].get(key):
            columns[name] = own["columns"][key]
    return entry | {"columns": columns}


def triangles_draft(exports: Sequence[Export]) -> Draft | None:
    """A draft if there is a triangle. One of incurred or case reserves goes with that of paid."""
    drafts = {export: draft for export in exports if (draft := _own_draft(export))}
    # Beside a file of claims, payments under an id of another name are that book's.
    others = [export for export in exports if export not in drafts and export.sheet is None]
    if not drafts or any(map(_has_claims, others)):
        return None
    by_measure: dict[str | None, list[Export]] = {}
    for export, draft in drafts.items():
        by_measure.setdefault(_measure(export, draft), []).append(export)
    paid = by_measure.get("paid") or by_measure.get(None)
    first, *others = paid or drafts
    draft = drafts[first]
    entry = draft.input["triangles"]

    if sheets := [export.sheet for export in others if export.sheet and export.path == first.path]:
        names = ", ".join(map(str, [first.sheet, *sheets]))
        question = (
            f"Which sheet has the paid triangle to reserve: {names}? "
            "To reserve several lines, put them in one sheet with a column for the line."
        )
        entry["sheet"] = Setting(first.sheet, question=question)
    elif not paid and _measure(first, draft) != OTHER:
        question = (
            f"{first} seems not to hold paid amounts, which the reserve is counted from. Run init "
            f"with the paid triangle beside it or, if it does hold them, answer {first.path}."
        )
        entry["path"] = Setting(first.path, question=question)
    elif not by_measure.get("paid"):
        draft.remarks.append("CHECK: the amounts are taken as paid, unless a label says otherwise.")
    for measure in FURTHER_SOURCES if paid else ():
        for export in by_measure.get(measure, [])[:1]:
            entry[measure] = _further_entry(drafts[export].input["triangles"], entry, measure)
    return draft


def wide_sheets(path: str) -> list[Export]:
    """The file's wide triangles, whose headers have few words."""
    try:
        exports = read_exports(path, WantedTriangle(*everything()))
    except InputError:
        return []
    return [export for export in exports if _wide_draft(export)]


def may_be_wide(export: Export) -> bool:
    """Whether it is small, and its names show nothing else that it could be."""
    return export.rows <= _MOST_WIDE_ROWS and not _has_claims(export) and not records_draft(export)


def premium_entry(export: Export) -> Keys | None:
    """The entry `input.premium`, if the export has premium by period and no development."""
    roles = _roles(export.fields, _OF_PREMIUM)
    if "premium" not in roles or _has_claims(export) or _own_draft(export):
        return None
    periods = _named(export.fields, ORIGIN) or [
        field for field in export.fields if _holds_periods(field)
    ]
    if not periods:
        return None
    period = max(periods, key=lambda field: field.distinct)
    return _entry(export, _columns({"accident_year": [period]} | roles), [period])
