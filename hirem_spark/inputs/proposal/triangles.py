"""The configuration for triangles, long or wide, and for a file of premium."""

import re

import numpy as np

from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates.axes import is_development_heading
from hirem_spark.inputs.aggregates.triangle_cells import MOST_FALLS, WIDE_HEADINGS
from hirem_spark.inputs.proposal.draft import Draft, Keys, Setting
from hirem_spark.inputs.proposal.entries import source_entry
from hirem_spark.inputs.proposal.exports import Export, read_exports
from hirem_spark.inputs.proposal.fields import Field
from hirem_spark.inputs.proposal.names import words
from hirem_spark.inputs.proposal.records import records_draft

# A triangle holds only periods and amounts, so names must tell.
_ORIGIN = (
    r"origin( \w+)?|ay|uw?y|year"
    r"|(acc(ident)?|loss|underwriting|uw|policy) ?(year|yr|period|quarter|month)"
)
_DEVELOPMENT = (
    r"dev(elopment)? ?(period|year|months?|quarter|lag|age)?|lag|age( months)?"
    r"|e?valuation( \w+)?|calendar (year|period)"
)
_OF_PREMIUM = {
    "premium": r".*\bprem(ium)?s?\b.*|[gn]?ep",
    "expected_loss_ratio": r".*loss ratio|i?elr",
}
_OF_CELLS = {
    "origin": _ORIGIN,
    "development": _DEVELOPMENT,
    "case_reserve": r"(case|outstanding|o ?s)( (case )?(reserves?|estimates?))?|reserves?",
    "incurred": r".*\bincur.*|reported( loss(es)?| claims)?",
    "paid": r".*\bpaid\b.*|cumulative|incremental|payments?|amount|values?|loss(es)?",
}
# A wide sheet has at least this many columns of development.
_FEWEST_COLUMNS = 2
# Judgements: by what share of its steps a wide sheet's columns get shorter more often than longer,
# and how many rows it can have.
_LEAST_SLOPE = 0.5
_MOST_WIDE_ROWS = 10_000


def _roles(export: Export, patterns: dict[str, str]) -> dict[str, list[Field]]:
    """The columns that each pattern names. A column has only the first role that fits."""
    roles: dict[str, list[Field]] = {}
    for one in export.fields:
        for key, pattern in patterns.items():
            if re.fullmatch(pattern, words(one.name)):
                roles.setdefault(key, []).append(one)
                break
    return roles


def _columns(roles: dict[str, list[Field]]) -> dict[str, Setting]:
    columns = {}
    for key, (first, *others) in roles.items():
        names = " or ".join(map(str, [first, *others]))
        columns[key] = Setting(
            first.name, question=f"Which is the {key}: {names}?" if others else ""
        )
    return columns


def _amounts(series: list[np.ndarray]) -> Setting:
    """From each origin's paid amounts, in the order of their development."""
    steps = np.concatenate([np.diff(one[np.isfinite(one) & (one != 0)]) for one in series])
    falls = float(np.mean(steps < 0)) if len(steps) else 0.0
    kind = "incremental" if falls > MOST_FALLS else "cumulative"
    return Setting(kind, check=f"the amounts fall in {falls:.0%} of their steps.")


def _add_segments(
    draft: Draft, export: Export, keys: list[Field], others: list[Field]
) -> list[Field]:
    """The columns that tell apart rows with the same keys become segments, and are returned."""

    def distinct(fields: list[Field]) -> int:
        return len(np.unique(np.column_stack([one.text.codes for one in fields]), axis=0))

    segments: list[Field] = []
    # Text comes first, since a further amount tells rows apart as well.
    for one in sorted(others, key=lambda one: (one.as_numbers is not None, one.distinct)):
        if distinct([*keys, *segments, one]) > distinct([*keys, *segments]):
            segments.append(one)
        else:
            draft.left_out[one.name] = "a triangle has no use for it"
    if segments:
        names = [one.name for one in segments]
        draft.top["segment_by"] = Setting(names, check="each has a triangle of its own.")
    return segments


def _long(export: Export, roles: dict[str, list[Field]], others: list[Field]) -> Draft:
    draft = Draft()
    origin, development, paid = (roles[key][0] for key in ("origin", "development", "paid"))
    segments = _add_segments(draft, export, [origin, development], others)
    reading = development.as_numbers or development.as_dates
    order = np.argsort(reading.values if reading else development.text.codes, kind="stable")
    codes = np.column_stack([one.text.codes for one in (origin, *segments)])
    series = np.unique(codes, axis=0, return_inverse=True)[1].ravel()[order]
    amounts = [paid.numbers[order][series == one] for one in np.unique(series)]
    kept_as = _amounts(amounts)
    case_reserves = roles.pop("case_reserve", [])
    columns = _columns(roles)
    if case_reserves and "incurred" not in roles and kept_as.value == "cumulative":
        parts = [paid.name, case_reserves.pop(0).name]
        columns["incurred"] = Setting(parts, check="paid plus the case reserve.")
    for one in case_reserves:
        draft.left_out[one.name] = "case reserves are read as part of a cumulative `incurred`"
    draft.input["triangles"] = source_entry(export, columns, amounts=kept_as)
    return draft


def _wide(export: Export, developments: list[Field]) -> Draft:
    """The origin and any segments are among the columns before the development."""
    draft = Draft()
    roles = _roles(export, _OF_PREMIUM | {"origin": _ORIGIN})
    named = [one for fields in roles.values() for one in fields]
    leading = export.fields[: export.fields.index(developments[0])]
    others = [one for one in leading if one not in named]
    periods = [one for one in others if one.as_numbers or one.as_dates]
    if "origin" not in roles and periods:
        roles["origin"] = periods[:1]
        others.remove(periods[0])
    if "origin" in roles:
        _add_segments(draft, export, roles["origin"][:1], others)
    filled = [one for one in developments if one.as_numbers]
    rows = np.column_stack([one.numbers for one in filled])
    ends_in_totals = np.allclose(np.nan_to_num(rows[-1]), np.nansum(rows[:-1], axis=0))
    amounts = _amounts(list(rows[:-1] if ends_in_totals else rows))
    # Every column of amounts may show the decimal mark.
    marks = source_entry(export, {"paid": Setting([one.name for one in filled])}).get("decimal")
    draft.input["triangles"] = source_entry(export, _columns(roles), amounts=amounts, decimal=marks)
    draft.remarks.append("CHECK: the amounts of a wide sheet are taken as paid, not as incurred.")
    return draft


def _has_claims(export: Export) -> bool:
    return any(one.suggests("claim_id") for one in export.fields)


def _long_draft(export: Export) -> Draft | None:
    roles = _roles(export, _OF_PREMIUM | _OF_CELLS)
    if not {"origin", "development", "paid"} <= roles.keys() or not roles["paid"][0].as_numbers:
        return None
    used = [one for fields in roles.values() for one in fields]
    return _long(export, roles, [one for one in export.fields if one not in used])


def _wide_draft(export: Export) -> Draft | None:
    developments = [one for one in export.fields if is_development_heading(one.name)]
    amounts = [one.numbers for one in developments if one.as_numbers]
    if len(amounts) < _FEWEST_COLUMNS or len(export.fields) > 2 * len(developments):
        return None
    # A row of claims, taken for the header, has dates and numbers too. But not only amounts below.
    if any(one.distinct and not one.as_numbers for one in developments):
        return None
    # Unlike a file whose columns are merely numbered, a triangle's get shorter, or longer.
    filled = [np.count_nonzero(np.nan_to_num(numbers)) for numbers in amounts]
    slope = np.sign(np.diff(filled)).mean()
    return _wide(export, developments) if abs(slope) >= _LEAST_SLOPE else None


def triangles_draft(export: Export) -> Draft | None:
    """A draft if the export has origins and their development, and no claims."""
    if _has_claims(export):
        return None
    return _long_draft(export) or _wide_draft(export)


def wide_sheets(path: str) -> list[Export]:
    """The file's wide triangles, whose headers have few words. One that is called paid is first."""
    try:
        exports = read_exports(path, likely=WIDE_HEADINGS)
    except InputError:
        return []
    wide = [export for export in exports if _wide_draft(export)]
    return sorted(wide, key=lambda export: "paid" not in words(export.sheet or ""))


def may_be_wide(export: Export) -> bool:
    """Whether it is small, and its names show nothing else that it could be."""
    if export.rows > _MOST_WIDE_ROWS or _has_claims(export):
        return False
    return not (records_draft(export) or _long_draft(export))


def premium_entry(export: Export) -> Keys | None:
    """The entry `input.premium`, if the export has premium by year and no development."""
    roles = _roles(export, _OF_PREMIUM | {"accident_year": _ORIGIN})
    if not {"accident_year", "premium"} <= roles.keys() or triangles_draft(export):
        return None
    return None if _has_claims(export) else source_entry(export, _columns(roles))
