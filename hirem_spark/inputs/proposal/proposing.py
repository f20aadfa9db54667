"""From the user's files to a draft configuration: the kind of book, and which file is which."""

from collections.abc import Sequence

from hirem_spark.errors import InputError
from hirem_spark.inputs.proposal.claims import claims_draft
from hirem_spark.inputs.proposal.draft import Draft, Keys
from hirem_spark.inputs.proposal.exports import (
    ONE_TABLE,
    Export,
    read_exports,
)
from hirem_spark.inputs.proposal.records import records_draft
from hirem_spark.inputs.proposal.triangles import (
    may_be_wide,
    premium_entry,
    triangles_draft,
    wide_sheets,
)


def draft_sources(draft: Draft) -> list[Keys]:
    """The entries that name a file, with those of further triangles."""
    inner = [*draft.input.values(), *draft.input.get("triangles", {}).values()]
    return [entry for entry in inner if isinstance(entry, dict) and "path" in entry]


def _account_for_unused(draft: Draft, exports: Sequence[Export]) -> None:
    """A spare sheet is usual. A file that was passed for nothing may hold money."""
    entries = draft_sources(draft)
    used = {
        (entry["path"].value, entry["sheet"].value if "sheet" in entry else None)
        for entry in entries
    }
    for export in exports:
        if (export.path, export.sheet) in used:
            continue
        if export.sheet is None:
            raise InputError(
                f"{export} has no place beside {entries[0]['path'].value}: it is not that book's "
                f"payments or case reserves, or a triangle that is named as incurred. "
                f"{export.describe_columns()} Leave it out, unless it is more of the same. "
                f"{ONE_TABLE}"
            )
        draft.remarks.append(f"CHECK: the sheet '{export.sheet}' is not used.")


def _exports(path: str) -> list[Export]:
    """A wide triangle's header is found in another way than that of a table."""
    try:
        exports = read_exports(path)
    except InputError:
        if wide := wide_sheets(path):
            return wide
        raise
    if not all(map(may_be_wide, exports)):
        return exports
    wide = wide_sheets(path)
    taken = {export.sheet for export in wide}
    return wide + [export for export in exports if export.sheet not in taken]


def propose(paths: Sequence[str]) -> tuple[Draft, int]:
    """The draft, and how many rows the files have."""
    exports = [export for path in dict.fromkeys(paths) for export in _exports(path)]
    premiums = {export: entry for export in exports if (entry := premium_entry(export))}
    books = [export for export in exports if export not in premiums]
    if not books:
        raise InputError(f"{exports[0]} holds only premium. Pass the claims or triangles with it.")
    records = next(filter(None, map(records_draft, books)), None)
    draft = records or triangles_draft(books) or claims_draft(books)
    if premiums:
        draft.input["premium"] = next(iter(premiums.values()))
    _account_for_unused(draft, exports)
    return draft, sum(export.rows for export in exports)
