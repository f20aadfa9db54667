"""A run's projections in the output folder, from which the job `value` starts.

The folder has one zip file and, for each basis, a table with a row per claim. In the zip file,
`index.json` describes the projections field by field, and names the files that hold their arrays,
tables and models. Each JSON object there has one key, which says what it stands for. Nothing in
the folder can run code.
"""

import hashlib
import io
import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.models import ModelSpec
from hirem_spark.config.source import Source
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.capping import ExcessOfLoss
from hirem_spark.development.choices import LeftOut
from hirem_spark.development.missing_history import Coverage
from hirem_spark.development.severity import Load
from hirem_spark.engines.base import Engine, Part, Parts, Table, arrow_schema
from hirem_spark.engines.locations import Location, address
from hirem_spark.errors import InputError, Note
from hirem_spark.estimates import Noise
from hirem_spark.flows import Flows, Paths
from hirem_spark.frames import empty_frame
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.values.raw import Chunk
from hirem_spark.judgement.before_fit import Basis
from hirem_spark.judgement.prices import Prices
from hirem_spark.methods.claim_reserves import ClaimRows, claim_columns
from hirem_spark.methods.interface import ReservingMethod, StoredMethod
from hirem_spark.methods.registry import load_method, method_of
from hirem_spark.methods.segment_book import OwnProjection, ProjectedBook
from hirem_spark.methods.tail.rates import Rate, TailRates, View
from hirem_spark.methods.triangle.users_own import ProjectedByUser
from hirem_spark.migrations import PROJECTIONS
from hirem_spark.projection import Projection, TailBasis
from hirem_spark.valuation.movement.previous import columns_among, frame_of
from hirem_spark.valuation.value import NetBasis, Projections

FOLDER = "projections"
_ARCHIVE = "projections.zip"
_INDEX = "index.json"
# The dataclasses that are stored. Their names and their fields are part of the format.
_KINDS = {
    kind.__name__: kind
    for kind in (
        *(Projections, NetBasis, ExcessOfLoss, Basis, Prices, Load, View),
        *(ProjectedBook, Book, AccidentYears, Calendar, Coverage, LeftOut, TailRates, Rate),
        *(OwnProjection, Projection, TailBasis, Flows, Paths),
    )
}
# 64 bits: two files never share a name by chance.
_NAME_DIGITS = 16


def _name_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_NAME_DIGITS]


class _Writer:
    """Turns values into JSON. What JSON cannot hold goes into the archive, each content once."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self._written: set[str] = set()

    def _file(self, content: bytes, suffix: str) -> str:
        name = f"{_name_of(content)}.{suffix}"
        if name not in self._written:
            self._written.add(name)
            self.archive.writestr(zipfile.ZipInfo(name), content)
        return name

    def _method(self, method: ReservingMethod) -> dict[str, Any]:
        if isinstance(method, StoredMethod):
            return {"fitted": self._file(method.to_text().encode(), "json")}
        if method.spec:
            return {"entry": method.spec.model_dump_json(exclude_defaults=True)}
        return {"users_own": method.name}

    def plain(self, value: Any) -> Any:
        match value:
            case np.ndarray():
                content = io.BytesIO()
                np.save(content, value, allow_pickle=False)
                return {"array": self._file(content.getvalue(), "npy")}
            case pd.DataFrame():
                return {"table": self._file(value.to_parquet(), "parquet")}
            case ReservingMethod():
                return self._method(value)
            case ClaimRows():
                return {"claims": [value.name, value.methods]}
            case Note():
                return {"note": [self.plain(part) for part in value]}
            case Noise():
                return {"noise": value.value}
            case date():
                return {"date": value.isoformat()}
            case Mapping():
                return {"dict": {key: self.plain(part) for key, part in value.items()}}
            case list():
                return [self.plain(part) for part in value]
            case tuple():
                return {"tuple": [self.plain(part) for part in value]}
            case frozenset() | set():
                return {"set": sorted(map(self.plain, value))}
            case np.generic():
                return value.item()
            case str() | int() | float() | None:
                return value
        kind = _KINDS[type(value).__name__]
        parts = {field.name: self.plain(getattr(value, field.name)) for field in fields(kind)}
        return {kind.__name__: parts}


class _Reader:
    """The reverse of `_Writer`."""

    def __init__(self, archive: zipfile.ZipFile, folder: Location, engine: Engine) -> None:
        self.archive = archive
        self.folder = folder
        self.engine = engine
        self._files: dict[str, Any] = {}

    def _file(self, kind: str, name: str) -> Any:
        if name not in self._files:
            content = self.archive.read(name)
            if kind == "array":
                self._files[name] = np.load(io.BytesIO(content), allow_pickle=False)
            elif kind == "table":
                self._files[name] = pd.read_parquet(io.BytesIO(content))
            else:
                self._files[name] = load_method(content, str(self.folder))
        return self._files[name]

    def value(self, plain: Any) -> Any:
        if isinstance(plain, list):
            return [self.value(part) for part in plain]
        if not isinstance(plain, dict):
            return plain
        ((kind, content),) = plain.items()
        match kind:
            case "array" | "table" | "fitted":
                return self._file(kind, content)
            case "entry":
                return method_of(ModelSpec.model_validate_json(content))
            case "users_own":
                return ProjectedByUser(content)
            case "claims":
                return _stored_claims(self.engine, self.folder, *content)
            case "note":
                return Note(*content)
            case "noise":
                return Noise(content)
            case "date":
                return date.fromisoformat(content)
            case "tuple":
                return tuple(self.value(content))
            case "set":
                return frozenset(content)
        parts = {key: self.value(part) for key, part in content.items()}
        return parts if kind == "dict" else _KINDS[kind](**parts)


def _parse(types: dict[str, str], chunk: Chunk) -> Iterator[Part]:
    if len(chunk.table):
        yield (), "claims", frame_of(chunk).astype(types)


def _read_claims(engine: Engine, table: Location, types: dict[str, str]) -> Parts:
    if not table.is_dir():
        raise InputError(f"{table.parent} now holds another run's projections. Run `reserve`.")
    wanted = Wanted(list(types), partial(columns_among, types))
    return engine.read(Source(path=address(table)), "claims", wanted, partial(_parse, types))


def _stored_claims(engine: Engine, folder: Location, name: str, methods: int) -> ClaimRows:
    fetch = partial(_read_claims, engine, folder / name, claim_columns(methods))
    return ClaimRows(engine, fetch, methods, name)


def with_stored_claims(projections: Projections, output: Location, engine: Engine) -> Projections:
    """Have projections that were just written read their rows by claim from the output folder."""

    def with_stored(basis: Basis) -> Basis:
        if basis.claims is None:
            return basis
        name, methods = basis.claims.name, basis.claims.methods
        return replace(basis, claims=_stored_claims(engine, output / FOLDER, name, methods))

    return projections.changed(with_stored)


def _as_it_is(claims: pd.DataFrame) -> pd.DataFrame:
    return claims


def claim_tables(projections: Projections) -> dict[str, Table]:
    """The tables with a row per claim, by their paths in the output folder."""
    tables = {}
    for basis in projections.bases:
        if claims := basis.claims:
            schema = arrow_schema(empty_frame(claim_columns(claims.methods)))
            tables[f"{FOLDER}/{claims.name}"] = claims.engine.table(claims.parts, schema, _as_it_is)
    return tables


def write_projections(projections: Projections, output: Location) -> None:
    """Write all but the `claim_tables`."""
    (output / FOLDER).mkdir(exist_ok=True)
    # A volume cannot take the seeks of a zip file, and memory should not hold the paths twice.
    with tempfile.TemporaryFile() as content:
        with zipfile.ZipFile(content, "w") as archive:
            plain = _Writer(archive).plain(projections)
            index = {"format_version": PROJECTIONS.version, "projections": plain}
            archive.writestr(zipfile.ZipInfo(_INDEX), json.dumps(index))
        content.seek(0)
        with (output / FOLDER / _ARCHIVE).open("wb") as file:
            shutil.copyfileobj(content, file)


def read_projections(output: Location, engine: Engine) -> Projections:
    """The rows by claim are read when they are needed, by the `engine`."""
    folder = output / FOLDER
    try:
        with zipfile.ZipFile(io.BytesIO((folder / _ARCHIVE).read_bytes())) as archive:
            index = json.loads(archive.read(_INDEX))
            if index["format_version"] <= PROJECTIONS.version:
                stored = PROJECTIONS.upgraded(index)["projections"]
                return _Reader(archive, folder, engine).value(stored)
    except InputError:
        raise
    except (OSError, zipfile.BadZipFile, ValueError, KeyError, TypeError):
        raise InputError(f"{folder} is damaged or missing. Run `project` again.") from None
    raise InputError(f"{folder} was written by a later hirem-spark. Upgrade.")
