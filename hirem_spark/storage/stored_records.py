"""Records back from the output folder, in the buckets that they were built in."""

from collections.abc import Iterator
from dataclasses import asdict, replace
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
from hirem_spark.valuation.movement.previous import columns_among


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
        "months_to_run": records.months_to_run,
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


def with_parts(records: Records, folder: Location) -> Records:
    """Read the claims of `described_records` from their output folder."""
    if not records.has_claims:
        return records
    engine = records.engine
    wanted = Wanted([], partial(columns_among, records.types))
    parse = partial(_parse, records.types, records.buckets)
    tables = [
        engine.read(Source(path=address(folder / name)), name, wanted, parse)
        for name in ("records", "claim_states")
    ]
    return replace(records, parts=engine.group(engine.union(tables), _sort, records.buckets))


def described_records(
    engine: Engine, config: Config, folder: Location, facts: dict[str, Any]
) -> Records:
    """The records in an output folder, without their parts. `describe` gave the `facts`."""
    calendar = Calendar.from_json(facts["calendar"])
    return Records(
        engine=engine,
        config=config,
        parts=None,
        buckets=facts["buckets"],
        calendar=calendar,
        types=facts["types"],
        triangles=from_table(read_table(folder / "triangles"), calendar),
        notes=[Note(*note) for note in facts["notes"]],
        fingerprint=facts["fingerprint"],
        occurrences_seen=facts["occurrences_seen"],
        checks={},
        further_parts=facts["further_parts"],
        payment_labels=PaymentLabels(**facts["payment_labels"]),
        premium=read_table(folder / "premium") if facts["has_premium"] else None,
        months_to_run=facts.get("months_to_run", 0),
    )
