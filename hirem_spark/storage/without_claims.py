"""A run without what it says of single claims: how it goes to MLflow, unless `claim_tables` is set.

Everyone who can read an experiment can read its runs, which is seldom true of the claims.
"""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import pandas as pd

from hirem_spark.config.judgement import ClaimReserve, Entry, Exclusion
from hirem_spark.inputs.files.headers import plain
from hirem_spark.storage.mlflow_runs.entry import PlainEntry

WITHHELD = "(withheld)"
# The keys of `judgement` whose entries can name claims.
_NAMING: dict[str, type[Entry]] = {"exclude": Exclusion, "claim_reserves": ClaimReserve}
_HIDDEN_IN_ENTRY = {"claims": [WITHHELD], "reason": WITHHELD}
# How every message names a claim. The id may itself hold a quote.
_CLAIM_IN_MESSAGE = re.compile(r"(?i)\b(claim) '.*?'(?![\w-])")
# Where a stored model says how its input was read. Within a text, quotes are escaped.
_READING = re.compile(r'"reading"\s*:\s*(?=\{)')

# A configuration, or a section of one, in plain lists and dicts.
Keys = Mapping[str, Any]


def is_by_claim(columns: Collection[str]) -> bool:
    """Whether a table's rows are claims, or parts of them."""
    return "claim_id" in columns


def _entries_on_claims(config: Keys) -> Iterator[tuple[str, dict[str, Any]]]:
    """The judgement's entries that name claims, each with its key."""
    for key in _NAMING:
        for entry in config.get("judgement", {}).get(key, []):
            if entry.get("claims"):
                yield key, entry


def _filters_on_claims(input_keys: Keys) -> list[tuple[dict[str, Any], str]]:
    """Each `include` or `exclude` of the filter that lists claim ids, with the column's name."""
    id_columns = {plain("claim_id")}
    for source in input_keys.values():
        if isinstance(source, dict) and (name := source.get("columns", {}).get("claim_id")):
            id_columns.add(plain(name))
    found = []
    for rules in input_keys.get("filter", {}).values():
        found += [(rules, column) for column in rules if plain(column) in id_columns]
    return found


def masked_config(config: Keys) -> dict[str, Any]:
    """The configuration without the claims that it names, or its reasons for naming them."""
    masked = deepcopy(dict(config))
    for _, entry in _entries_on_claims(masked):
        entry.update(deepcopy(_HIDDEN_IN_ENTRY))
    for rules, column in _filters_on_claims(masked.get("input") or {}):
        rules[column] = [WITHHELD]
    return masked


def masked_message(message: str) -> str:
    """A note or a failure, without the id of the claim that it is about."""
    return _CLAIM_IN_MESSAGE.sub(rf"\1 {WITHHELD}", message)


def masked_model(text: str) -> str:
    """A stored model that does not say which claims were left out of its fit."""
    # Only the readings are parsed, since a model of many segments has tens of megabytes.
    pieces = []
    done = end = 0
    while found := _READING.search(text, end):
        reading, end = json.JSONDecoder().raw_decode(text, found.end())
        masked = json.dumps(_masked_reading(reading))
        if masked != text[found.end() : end]:
            pieces += [text[done : found.end()], masked]
            done = end
    return "".join([*pieces, text[done:]])


def _masked_reading(reading: dict[str, Any]) -> dict[str, Any]:
    if "input" in reading:
        # A model needs to know only that something was excluded.
        if "excluded" in reading:
            reading["excluded"] = [WITHHELD]
        for rules, column in _filters_on_claims(reading["input"]):
            del rules[column]
    return reading


def _masked_judgement(table: pd.DataFrame, config: Keys) -> pd.DataFrame:
    table = table.copy()
    for key, keys in _entries_on_claims(config):
        entry = _NAMING[key].model_validate(keys)
        rows = (table["key"] == key) & (table["reason"] == entry.reason)
        rows &= table["description"] == entry.in_words()
        table.loc[rows, "description"] = entry.model_copy(update=_HIDDEN_IN_ENTRY).in_words()
        table.loc[rows, "reason"] = WITHHELD
    return table


def masked_table(name: str, table: pd.DataFrame, config: Keys) -> pd.DataFrame:
    """A table that is not by claim, without the claims that its text names."""
    if name == "judgement":
        return _masked_judgement(table, config)
    if name == "notes":
        return table.assign(message=table["message"].map(masked_message))
    if name == "fits":
        return table.assign(stored_model=table["stored_model"].map(masked_model))
    if name == "data_checks":
        return table.assign(examples=table["examples"].where(table["examples"] == "", WITHHELD))
    return table


def masked_entry(entry: PlainEntry, config: Keys) -> PlainEntry:
    """A run's parameters and models, and its children's."""
    masked = masked_config(config)
    params = dict(entry.params)
    for section, key in (("input", "filter"), *(("judgement", key) for key in _NAMING)):
        if f"{section}.{key}" in params:
            params[f"{section}.{key}"] = str(masked[section][key])
    models = {name: masked_model(text) for name, text in entry.models.items()}
    children = [masked_entry(child, config) for child in entry.children]
    return replace(entry, params=params, models=models, children=children)
