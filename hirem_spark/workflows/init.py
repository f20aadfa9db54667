"""The `init` job: a starter configuration for the user's files, tried out on them."""

import os
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hirem_spark.config.input import TREATMENTS
from hirem_spark.config.loading import load_config
from hirem_spark.development.building.aggregates import TriangleData
from hirem_spark.development.building.hindsight import HindsightError
from hirem_spark.development.building.incomplete import IncompleteError
from hirem_spark.development.building.read import Data, read_input
from hirem_spark.development.building.records import records_at
from hirem_spark.development.building.suitable_period import shorter_period
from hirem_spark.development.portfolio import Records
from hirem_spark.development.valuations import evaluation_dates_that_work
from hirem_spark.engines.local import LocalEngine
from hirem_spark.engines.locations import on_disk
from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates.checks import UnsettledError
from hirem_spark.inputs.findings import UntreatedError, treatments_of
from hirem_spark.inputs.proposal.draft import Draft, Keys, Setting, comment
from hirem_spark.inputs.proposal.proposing import draft_sources, propose
from hirem_spark.inputs.values.days import to_date
from hirem_spark.paths import as_path

_OPENING = (
    "Written by `hirem-spark init`. Look at each line marked CHECK, and answer each that says "
    "CHOOSE."
)
# The trial holds the whole book in one process, which takes about 2 GB at this size.
_MOST_ROWS_TRIED = 10_000_000
_ON_THE_ENGINE = (
    "One machine is faster for this book. Change it to spark for a cluster's tables or storage, "
    f"or from about {_MOST_ROWS_TRIED:,} rows on."
)
# The width of a comment in the file.
_WIDTH = 110
# Where this treatment is wrong, its check stops the job again, and the next is tried.
_TRIED_FIRST = ("from_zero",)


def _ask_for_treatment(draft: Draft, error: UntreatedError) -> None:
    """The likeliest is the first on offer that works, which loses no money if any does not."""
    offered = [name for name in TREATMENTS[error.check] if name != "stop"]
    offered.sort(key=lambda name: name not in _TRIED_FIRST)
    tried = draft.input.get("checks", {}).get(error.check)
    if tried is None:
        question = f"{error.problem} Choose {treatments_of(error.check)}."
        draft.treat(error.check, Setting(offered[0], question=question))
    elif tried.value in offered[:-1]:
        draft.treat(error.check, replace(tried, value=offered[offered.index(tried.value) + 1]))
    else:
        raise error


def _put(draft: Draft, place: tuple[str, ...], setting: Setting, error: InputError) -> None:
    """Put the key that settles an error into the draft, unless it has been tried."""
    *sections, key = place
    keys: Keys = {"input": draft.input} if sections else draft.top
    for section in sections:
        keys = keys.setdefault(section, {})
    if key in keys and keys[key].value == setting.value:
        raise error
    keys[key] = setting


def _ask_for_key(draft: Draft, error: UnsettledError) -> None:
    if error.is_evident:
        _put(draft, error.key, Setting(error.likeliest, check=error.question), error)
    else:
        _put(draft, error.key, Setting(error.likeliest, question=error.question), error)


def _ask_for_remedy(draft: Draft, error: IncompleteError) -> None:
    """Without one, the extract has to be made again."""
    if error.remedy is None:
        raise error
    key, when = error.remedy
    value = when if isinstance(when, int) else str(when)
    _put(draft, key, Setting(value, question=error.problem), error)


def _leave_out(draft: Draft, signs: dict[str, str]) -> None:
    """Remove the covariates that seem to know the outcome."""
    for key in ("covariates", "categorical"):
        if setting := draft.input.get(key):
            kept = [name for name in setting.value if name not in signs]
            draft.input[key] = replace(setting, value=kept, check=setting.check if kept else "")
    for name, sign in signs.items():
        draft.left_out[name] = f"{sign}, so it would give the outcome away"


def _use_a_date_that_works(draft: Draft, data: Data) -> bool:
    """Offer the last valuation that ends a whole period, where the latest is an interim one."""
    working = evaluation_dates_that_work(data.valuations, data.config.period)
    if not working or "evaluation_date" in draft.top:
        return False
    last = to_date(data.valuations[-1])
    question = (
        f"The last valuation is on {last}, but some years counted back from it end without one. "
        f"The latest date that works is {working[-1]}. Which is the evaluation date?"
    )
    draft.top["evaluation_date"] = Setting(working[-1], question=question)
    return True


def _try_out(draft: Draft) -> list[str]:
    """Build the records, and return their figures.

    Each check that stops them becomes a question in the draft, so that all are asked at once.
    """
    while True:
        data = None
        try:
            config = load_config(draft.likeliest())
            if "triangles" in draft.input:
                return _figures_of_triangles(draft, TriangleData.read(LocalEngine(), config, {}))
            data = read_input(LocalEngine(), config)
            records = records_at(data, data.calendar())
            if period := shorter_period(data, records):
                check = "the book is too young, or pays too fast, to be reserved by year."
                draft.top["period"] = Setting(period, check=check)
                continue
            return _figures(data, records)
        except UnsettledError as error:
            _ask_for_key(draft, error)
        except HindsightError as error:
            _leave_out(draft, error.signs)
        except IncompleteError as error:
            _ask_for_remedy(draft, error)
        except UntreatedError as error:
            if data and error.check == "missing_valuations" and _use_a_date_that_works(draft, data):
                continue
            _ask_for_treatment(draft, error)


def _figures(data: Data, records: Records) -> list[str]:
    calendar = records.calendar
    lines = records.checks["reconciliation"].set_index("line")["amount"]
    is_open = records.triangles["all"]["open"]
    states = records.tables()["claim_states"]
    figures = [
        f"At {calendar.label}: {np.nansum(is_open[:, 0]):,.0f} claims, of which "
        f"{states['open'].sum():,} open; {lines.iloc[-2]:,.2f} paid."
    ]
    figures += [
        f"{line}: {amount:,.2f}." for line, amount in lines.iloc[:-2].items() if len(lines) > 3
    ]
    if calendar.dated:
        first_report = to_date(data.survey.arrivals["first"].min())
        figures.append(
            f"The first report is on {first_report}, and the last date is "
            f"{to_date(data.survey.last)}."
        )
    return figures + [
        f"Warning: {note.message}" for note in records.notes if note.level == "warning"
    ]


def _figures_of_triangles(draft: Draft, data: TriangleData) -> list[str]:
    """The triangles also show their `period`, which is set in the draft."""
    period = data.cells.suitable_period
    is_chosen = data.cells.is_list or period != data.cells.timing.period
    check = "it suits the length of the book and its speed of payment." if is_chosen else ""
    draft.top["period"] = Setting(period, check=check)
    data = replace(data, cells=replace(data.cells, period=period))
    records = data.records(data.calendar())
    readings = data.cells.findings.found["formats"].examples
    warnings = [f"Warning: {note.message}" for note in records.notes if note.level == "warning"]
    return [records.heading(), *(f"Read as {reading}." for reading in readings), *warnings]


def _understood(draft: Draft, rows: int) -> list[str]:
    """The book in the user's terms, to hold against their own system."""
    if rows > _MOST_ROWS_TRIED:
        return [
            "The files are too large to add up here. Run `hirem-spark records` to see the claims "
            "and total paid."
        ]
    try:
        figures = _try_out(draft)
    except InputError as error:
        return [f"CHECK: `reserve` would stop. {error}"]
    assuming = ", with the first answer to each question" if draft.questions else ""
    return [f"What was understood{assuming}. Hold it against your own system:", *figures]


def _relative(path: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:
        # On Windows, another drive has no relative path.
        return path


def _configuration(paths: Sequence[str], folder: Path) -> str:
    draft, rows = propose(paths)
    models = ["blend", "chain_ladder"]
    if "triangles" not in draft.input:
        draft.top["period"] = Setting("year")
        models.append("auto")
    understood = _understood(draft, rows)
    for source in draft_sources(draft):
        source["path"] = replace(source["path"], value=_relative(source["path"].value, folder))
    lines = [comment(_OPENING), *draft.lines(), f"models: [{', '.join(models)}]"]
    if rows <= _MOST_ROWS_TRIED:
        lines.append(f"engine: local  {comment(_ON_THE_ENGINE)}")
    lines.append("")
    for said in understood:
        lines += map(
            comment, textwrap.wrap(said, _WIDTH, break_long_words=False, break_on_hyphens=False)
        )
    return "\n".join([*lines, ""])


def _local_path(file: str | os.PathLike[str]) -> str:
    path = on_disk(as_path(file, "init"))
    if path is None:
        raise InputError(
            f"init reads files on this machine, not '{file}'. Pass a copy, then change the paths "
            "it wrote."
        )
    return os.path.abspath(path)


def init(*files: str | os.PathLike[str], output: str | os.PathLike[str] | None = None) -> Path:
    """Write a starter configuration for the files, and return its path. No file is replaced.

    Parameters
    ----------
    files
        Claims, payments, case reserves, loss runs, development records, triangles or premium:
        CSV, Excel or Parquet files, or folders.
    output
        The file to write, or a folder for it. By default `reserve.yaml`.

    Examples
    --------
    >>> print(hs.init("claims.csv", "payments.csv").read_text())
    """
    if not files:
        raise InputError(
            "init needs at least one file: claims with payments, loss runs, development records or "
            "triangles."
        )
    target = Path(as_path(output or "reserve.yaml", "output"))
    if target.suffix not in (".yaml", ".yml"):
        target = target / "reserve.yaml"
    if target.exists():
        raise InputError(f"{target} already exists. Move it, or name another with --output.")
    text = _configuration([_local_path(file) for file in files], target.absolute().parent)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror}. Name another with --output."
        ) from None
    return target
