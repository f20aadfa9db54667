"""The `init` job: a commented starter configuration for the user's files."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hirem_spark.development.snapshots import SOUND_CLOSED
from hirem_spark.errors import InputError
from hirem_spark.inputs.columns import RESERVED
from hirem_spark.inputs.dates import PLACEHOLDER
from hirem_spark.inputs.days import to_date
from hirem_spark.inputs.files import find_files
from hirem_spark.inputs.guessing import Inspected, words
from hirem_spark.inputs.sources import OPTIONAL, REQUIRED
from hirem_spark.inputs.workbook import open_workbook

_SOUND_OPEN = ("o", "open", "r", "reopen", "reopened", "re opened", "active", "pending")
# The role that a source's key is guessed under.
_ROLE_OF = {"paid": "amount"}


def _quoted(value: object) -> str:
    """JSON is YAML, and keeps any text as text."""
    return json.dumps(value, ensure_ascii=False)


def _comment(text: str) -> str:
    return "# " + " ".join(text.split())


def _inspect(path: str) -> Iterator[tuple[Inspected, str | None]]:
    first = find_files(path)[0]
    if not first.lower().endswith((".xlsx", ".xlsm")):
        yield Inspected.read(path), None
        return
    with open(first, "rb") as file:
        sheets = [sheet.title for sheet in open_workbook(file, first).worksheets]
    for sheet in sheets:
        try:
            yield Inspected.read(path, sheet), sheet
        except InputError:
            if len(sheets) == 1:
                raise


def _sources_in(file: Inspected) -> list[str]:
    roles = file.roles.keys()
    if "dev" in roles:
        return ["records"]
    if "report_date" not in roles:
        money = "payments" if "amount" in roles else "case_reserves" if roles & {"case_reserve", "incurred"} else None
        return [money] if money and "date" in roles else []
    if not {"date", "amount"} <= roles:
        return ["claims"]
    # Loss runs have few dates, each for many claims.
    valuations = len(file.text[file.roles["date"]].categories)
    return ["snapshots"] if "status" in roles and 5 * valuations <= len(file.chunk.table) else ["claims", "payments"]


def _closed(file: Inspected) -> Iterator[str]:
    name = file.roles["status"]
    levels = list(file.text[name].categories)
    if {level.lower() for level in levels} <= {"0", "1", "true", "false", "y", "n", "yes", "no"}:
        says_open = "open" in words(name)
        closed = [level for level in levels if (level.lower() in ("1", "true", "y", "yes")) != says_open]
        unsure = [] if says_open or "clos" in words(name) else levels
    else:
        closed = [
            level
            for level in levels
            if words(level) in ("c", "f", "s", *SOUND_CLOSED) or words(level).startswith("clos")
        ]
        unsure = [level for level in levels if level not in closed and words(level) not in _SOUND_OPEN]
    doubt = f"  {_comment(f'CHECK: {_quoted(unsure)} could mean open or closed.')}" if unsure else ""
    yield f"    closed: {_quoted(closed)}{doubt}"
    yield f"    open: {_quoted([level for level in levels if level not in closed])}"


def _source_lines(source: str, file: Inspected, sheet: str | None, folder: Path) -> Iterator[str]:
    yield f"  {source}:"
    yield f"    path: {_quoted(os.path.relpath(file.path, folder))}"
    yield from [f"    sheet: {_quoted(sheet)}"] if sheet else []
    yield "    columns:"
    settings = {}
    for key in (*REQUIRED[source], *OPTIONAL[source]):
        role = key if source == "records" else _ROLE_OF.get(key, key)
        if name := file.roles.get(role):
            yield f"      {key}: {_quoted(name)}" + (
                f"  {_comment('CHECK: ' + file.doubts[role])}" if role in file.doubts else ""
            )
            dated = key.endswith("date")
            if (
                key not in ("claim_id", "status")
                and len(ways := file.readings(name, "date" if dated else "number")) > 1
            ):
                choices = " or ".join(map(_quoted, ways))
                settings["date_order" if dated else "decimal"] = (
                    f"CHECK: {name} can be read in two ways. Set this to {choices}."
                )
        elif key in REQUIRED[source]:
            yield f"      {key}: {key}  {_comment(f'CHECK: not found. Choose from {_quoted(list(file.text))}.')}"
    yield from (f"    # {setting}:  {_comment(doubt)}" for setting, doubt in settings.items())
    yield from _closed(file) if source == "snapshots" else ()


def _covariate_lines(source: str, file: Inspected) -> Iterator[str]:
    used = {
        file.roles.get(_ROLE_OF.get(key, key))
        for kind in _sources_in(file)
        for key in (*REQUIRED[kind], *OPTIONAL[kind])
    }
    others = [name for name in file.text if name not in used]
    reasons = {name: file.why_not_a_covariate(name, may_change=source != "claims") for name in others}
    reasons |= {name: "the records have a column of that name" for name in others if name.lower() in RESERVED}
    reasons |= {"hidden": "the simulation machine hides it from the insurer"} if "hidden" in others else {}
    covariates = [name for name in others if not reasons[name]]
    yield "  # CHECK: a covariate must be known when the claim is reported" + (
        ", or at each valuation." if source == "snapshots" else "."
    )
    yield f"  covariates: {_quoted(covariates)}"
    if codes := [name for name in covariates if file.is_code(name)]:
        yield f"  categorical: {_quoted(codes)}  # CHECK: numbers that look like codes."
    yield from (f"  {_comment(f'Left out {_quoted(name)}: {reason}.')}" for name, reason in reasons.items() if reason)


def _date_lines(source: str, file: Inspected, last: float) -> Iterator[str]:
    if source == "records":
        yield f"evaluation_period: {np.nanmax(file.values('rep_period')):.0f}  # CHECK: the last reporting period."
        return
    days = file.values("occurrence_date" if "occurrence_date" in file.roles else "report_date", "date")
    newest, end = to_date(np.nanmax(days[days < PLACEHOLDER], initial=0)), to_date(int(last))
    if (end - newest).days > 550:
        yield f"evaluation_date: {newest.year}-12-31  # CHECK: new claims stop here, though the data run to {end}."
    else:
        yield f"# evaluation_date:  # By default the end of the last month in the data, which run to {end}."


def _configuration(paths: Sequence[str], folder: Path) -> str:
    found: dict[str, tuple[Inspected, str | None]] = {}
    for file, sheet in (pair for path in paths for pair in _inspect(path)):
        sources = _sources_in(file)
        if not sources and sheet is None:
            raise InputError(
                f"{file.path} has no report date, and no date with an amount, under a name that init knows: "
                f"{', '.join(file.text)}. Write the configuration by hand, as in docs/input.md."
            )
        for source in sources:
            if source in found:
                raise InputError(
                    f"{found[source][0].chunk.origin} and {file.chunk.origin} both look like {source}. "
                    "Pass one, or a folder with files of one kind."
                )
            found[source] = file, sheet
    if not (main := [source for source in ("claims", "snapshots", "records") if source in found]) or len(main) > 1:
        raise InputError("Pass one book: claims with payments, or loss runs, or development records.")
    if main == ["claims"] and "payments" not in found:
        raise InputError(f"{found['claims'][0].path} looks like claims without their payments. Pass the payments too.")
    lines = [
        "# Written by `hirem-spark init` from the first rows of each file. Look at the lines marked CHECK.",
        "input:",
    ]
    last = 0.0
    for source, (file, sheet) in found.items():
        lines += _source_lines(source, file, sheet, folder)
        for role in (role for role in file.roles if re.search("date$", role)):
            days = file.values(role, "date")
            last = np.nanmax(days[days < PLACEHOLDER], initial=last)
    lines += [*_covariate_lines(main[0], found[main[0]][0]), *_date_lines(main[0], found[main[0]][0], last)]
    return "\n".join([*lines, "period: year", "models: [chain_ladder, auto]", ""])


def init(*files: str | os.PathLike[str], output: str | os.PathLike[str] | None = None) -> Path:
    """Write a starter configuration for the files, and return its path. An existing file is never replaced."""
    target = Path(output or "reserve.yaml")
    target = target if target.suffix in (".yaml", ".yml") else target / "reserve.yaml"
    if target.exists():
        raise InputError(f"{target} already exists. Move it, or name another with --output.")
    text = _configuration([os.path.abspath(file) for file in files], target.absolute().parent)
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(text, encoding="utf-8")
    return target
