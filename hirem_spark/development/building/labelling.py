"""Finding which columns of segments and filters describe payments, and not claims."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.development.building.buckets import split
from hirem_spark.engines.base import Engine, Key, Part, Parts
from hirem_spark.errors import InputError, suggest
from hirem_spark.frames import column, group_codes, pack, unpack
from hirem_spark.inputs.columns import LABEL, MISSING
from hirem_spark.inputs.labels import Labelling, PaymentLabels, segment_labels
from hirem_spark.inputs.proposal.names import suggests
from hirem_spark.inputs.sources import label_names
from hirem_spark.inputs.spellings import Spellings, choose_spellings, respelt
from hirem_spark.inputs.survey import ChunkSurvey

Frames = dict[str, pd.DataFrame]
# As many as a bucket of records has.
_ROWS_PER_TASK = 1_000_000


def _has(chunks: Sequence[ChunkSurvey], source: str, name: str) -> bool:
    own = [chunk for chunk in chunks if chunk.source == source]
    return bool(own) and all(LABEL + name in chunk.columns for chunk in own)


def _deal_labels(
    names: list[str], spellings: Spellings, buckets: int, _: Key, frames: Frames
) -> Iterator[Part]:
    for source, frame in frames.items():
        labels = respelt(frame[["claim_id", *(LABEL + name for name in names)]], spellings)
        for key, rows in split(labels, column(frame, "claim_id"), buckets):
            yield key, source, rows


def _varies_within_claims(names: list[str], _: Key, frames: Frames) -> Iterator[Part]:
    for source, frame in frames.items():
        ids = column(frame, "claim_id")
        claims = len(group_codes([ids], len(frame))[1])
        for name in names:
            pairs = len(group_codes([ids, column(frame, LABEL + name)], len(frame))[1])
            if pairs > claims:
                yield (), "varying", pack([source, name])


def _varying(
    engine: Engine, parts: Parts, names: list[str], spellings: Spellings, rows: int
) -> list[list[str]]:
    """Each source and column in which one claim has several values."""
    buckets = rows // _ROWS_PER_TASK + 1
    dealt = engine.map(
        engine.select(parts, "claims", "payments"), partial(_deal_labels, names, spellings, buckets)
    )
    found = engine.collect(engine.group(dealt, partial(_varies_within_claims, names), buckets))
    return unpack(found["varying"]) if found else []


def _filters_only_payments(chunks: Sequence[ChunkSurvey], name: str) -> bool:
    """Whether the values that the filter lists for a column are on payments, and on no claim."""
    sources = set()
    for chunk in chunks:
        if any(chunk.observed.matched.get(name, {}).values()):
            sources.add(chunk.source)
    return "payments" in sources and "claims" not in sources


def _describes_payments(
    name: str, varying: list[list[str]], chunks: Sequence[ChunkSurvey], config: Config
) -> bool:
    """Of a column that both the claims and the payments have."""
    # In a flat file the claims have the payments' columns too.
    if ["payments", name] in varying and (
        ["claims", name] in varying or suggests(name, "currency")
    ):
        return True
    if not _filters_only_payments(chunks, name):
        return False
    if name in config.segment_by:
        raise InputError(
            f"segment_by takes '{name}' from the claims, but input.filter lists values that only "
            "the payments' column of that name has. Choose the payments with input.payments.only."
        )
    return True


def _parts_in_chunk(labelling: Labelling, _: Key, frames: Frames) -> Iterator[Part]:
    for frame in frames.values():
        labels = frame.loc[
            labelling.kept_payments(frame), [LABEL + name for name in labelling.part_names]
        ]
        labels = respelt(labels, labelling.payment_labels.spellings)
        for values in labels.drop_duplicates().astype(object).itertuples(index=False):
            yield (), "parts", pack([MISSING if pd.isna(value) else value for value in values])


def _all_parts(engine: Engine, parts: Parts, labelling: Labelling) -> list[dict[str, str]]:
    """In the order of their segments' labels."""
    money = engine.select(parts, "payments", "case_reserves")
    found = engine.collect(engine.map(money, partial(_parts_in_chunk, labelling)))
    values = [[part[name] for name in labelling.part_names] for part in labelling.parts]
    values += unpack(found["parts"]) if found else []
    if not values:
        raise InputError(
            "No payment is left to make segments of. Check input.filter and segment_by."
        )
    table = pd.DataFrame(values, columns=labelling.part_names).drop_duplicates()
    labels = segment_labels(table.astype("category").add_prefix(LABEL), labelling.part_names)
    return table.iloc[labels.argsort()].to_dict("records")


def find_labelling(
    engine: Engine,
    config: Config,
    parts: Parts,
    chunks: Sequence[ChunkSurvey],
    known: PaymentLabels,
) -> Labelling:
    """How each label is spelt, and whose each column of the segments and filters is.

    A column is the payments' if the claims lack it, if its values show so, or if that is `known`.
    """
    assert config.input is not None
    spellings = choose_spellings((chunk.spellings for chunk in chunks), known.spellings)
    labels = PaymentLabels(spellings=spellings)
    labelling = replace(Labelling.of_claims(config), payment_labels=labels)
    if config.input.snapshots or config.input.records:
        return labelling
    of_payments: list[str] = []
    shared: list[str] = []
    for name in label_names(config):
        in_claims = _has(chunks, "claims", name) and name not in known.columns
        if _has(chunks, "payments", name):
            (shared if in_claims else of_payments).append(name)
        elif not in_claims:
            header = dict.fromkeys(
                other for chunk in chunks for other in chunk.header if not other.startswith("(")
            )
            raise InputError(
                f"The claims have no column '{name}', which input.filter or segment_by names, and "
                f"nor do the payments. {suggest(name, header)}"
            )
    if shared:
        rows = sum(chunk.rows for chunk in chunks)
        varying = _varying(engine, parts, shared, spellings, rows)
        of_payments += [
            name for name in shared if _describes_payments(name, varying, chunks, config)
        ]
    for name in of_payments:
        if config.input.case_reserves and not _has(chunks, "case_reserves", name):
            raise InputError(
                f"'{name}' divides the payments, but the case reserves have no such column, so "
                "they cannot be divided alike. Remove input.case_reserves from this run."
            )
    labels = replace(labels, columns=of_payments, parts=known.parts)
    labelling = replace(labelling, payment_labels=labels)
    if not labelling.part_names:
        return labelling
    labels = replace(labels, parts=_all_parts(engine, parts, labelling))
    return replace(labelling, payment_labels=labels)
