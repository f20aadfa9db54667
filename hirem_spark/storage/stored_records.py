"""Records back from the output folder, in the buckets that they were built in."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.config.source import Source
from hirem_spark.development.building.buckets import split
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.portfolio import Records, has_claim_ids
from hirem_spark.development.triangles import from_table
from hirem_spark.engines.base import Engine, Key, Part
from hirem_spark.engines.locations import Location, address, read_table
from hirem_spark.errors import Note
from hirem_spark.frames import column
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.labels import PaymentLabels
from hirem_spark.inputs.values.raw import Chunk


def describe(records: Records) -> dict[str, Any]:
    """What the tables alone do not say."""
    return {
        "calendar": records.calendar.to_json(),
        "buckets": records.buckets,
        "types": records.types,
        "notes": records.notes,
        "fingerprint": records.fingerprint,
        "occurrences_seen": records.occurrences_seen,
        "further_parts": records.further_parts,
        "payment_labels": asdict(records.payment_labels),
        "has_premium": records.premium is not None,
    }


def _parse(types: dict[str, str], buckets: int, chunk: Chunk) -> Iterator[Part]:
    columns: dict[str, Any] = {}
    for name, kind in types.items():
        if name not in chunk.table.column_names:
            columns[name] = np.zeros(len(chunk.table), kind)
            continue
        raw = chunk.column(name)
        columns[name] = (
            raw.text()
            if kind == "category"
            else raw.values.to_numpy(zero_copy_only=False).astype(kind)
        )
    ids = columns["claim_id"]
    if not has_claim_ids(types):
        # Records without ids were dealt out before equal rows were numbered.
        ids = pd.Categorical(ids.categories.str.rsplit("-", n=1).str[0])[ids.codes]
    for key, rows in split(pd.DataFrame(columns), ids, buckets):
        if len(rows):
            yield key, "records", rows


def _sort(key: Key, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
    records = frames["records"]
    order = np.lexsort(
        (
            records["dev"].to_numpy(),
            column(records, "segment").codes,
            column(records, "claim_id").codes,
        )
    )
    yield key, "records", records.take(order).reset_index(drop=True)


def load_records(
    engine: Engine, config: Config, folder: Location, facts: dict[str, Any]
) -> Records:
    """The records in an output folder. `facts` are what `describe` said of them."""
    types = facts["types"]
    buckets = facts["buckets"]
    calendar = Calendar.from_json(facts["calendar"])

    def choose(header: Sequence[str], _: str) -> dict[str, int]:
        return {name: at for at, name in enumerate(header) if name in types}

    parse = partial(_parse, types, buckets)
    parts = None
    if types:
        tables = [
            engine.read(Source(path=address(folder / name)), name, Wanted([], choose), parse)
            for name in ("records", "claim_states")
        ]
        parts = engine.group(engine.union(tables), _sort, buckets)
    return Records(
        engine=engine,
        config=config,
        parts=parts,
        buckets=buckets,
        calendar=calendar,
        types=types,
        triangles=from_table(read_table(folder / "triangles"), calendar),
        notes=[Note(*note) for note in facts["notes"]],
        fingerprint=facts["fingerprint"],
        occurrences_seen=facts["occurrences_seen"],
        checks={},
        further_parts=facts["further_parts"],
        payment_labels=PaymentLabels(**facts["payment_labels"]),
        premium=read_table(folder / "premium") if facts["has_premium"] else None,
    )
