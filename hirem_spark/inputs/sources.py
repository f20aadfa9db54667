"""What each source must hold, and its rows as typed frames under the product's own names."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.config.models import Layer
from hirem_spark.config.schema import MAX_PERIODS, Config, Input
from hirem_spark.errors import InputError, suggest
from hirem_spark.frames import Column, constant_text, group_codes, hash_rows
from hirem_spark.inputs.columns import BUILT_IN, OUTCOMES, RESERVED
from hirem_spark.inputs.files import Chunk
from hirem_spark.inputs.values import NEVER, RawColumn

# Until records are built, covariates carry a prefix, so that one may be called `date` or `status`.
COVARIATE = "covariate:"
MISSING = "(missing)"

_REQUIRED = {
    "claims": ("claim_id", "report_date", "settlement_date"),
    "payments": ("claim_id", "date", "amount"),
    "snapshots": ("claim_id", "date", "report_date", "paid", "status"),
    "records": ("rep_period", "dev"),
}
_OPTIONAL = {
    "claims": ("occurrence_date",),
    "payments": (),
    "snapshots": ("occurrence_date", "incurred"),
    "records": (
        *("claim_id", "rep_month", "rep_delay", "claim_age", "case_reserve"),
        *("settlement", "reopening", "payment", "size", "recovery_size", "payment_count"),
    ),
}
_WHOLE = {"rep_period": (0, 9999), "dev": (1, MAX_PERIODS), "rep_month": (1, 12)}


def own_covariates(spec: Input) -> list[str]:
    """The user's covariates. Listing a built-in one is harmless where the product means the same by it."""
    for name in spec.covariates:
        if name.lower() in RESERVED and name not in BUILT_IN:
            raise InputError(f"The covariate '{name}' has the name of a column of the records. Rename it.")
    return [name for name in dict.fromkeys(spec.covariates) if name not in BUILT_IN]


def own_layers(config: Config) -> list[Layer]:
    """Layers whose outcome is a column of the user's own."""
    layers = {layer.name: layer for model in config.models for layer in model.all_layers}
    return [layer for name, layer in layers.items() if name not in OUTCOMES]


@dataclass(frozen=True)
class SourceReader:
    """Reads one of `claims`, `payments`, `snapshots` or `records`."""

    name: str
    config: Config

    @property
    def spec(self) -> Input:
        assert self.config.input is not None
        return self.config.input

    @cached_property
    def columns(self) -> dict[str, tuple[str, bool]]:
        """For each of our names, the user's name and whether the column must be there."""
        required = list(_REQUIRED[self.name])
        if self.name == "records":
            required += [layer.name for layer in own_layers(self.config)]
        known = [*required, *_OPTIONAL[self.name]]
        mapped = self.spec.sources[self.name].columns if self.name in self.spec.sources else {}
        for key in mapped.keys() - set(known):
            raise InputError(f"Configuration, input.{self.name}.columns: unknown key '{key}'. {suggest(key, known)}")
        return {key: (mapped.get(key, key), key in required or key in mapped) for key in known}

    @cached_property
    def described_by(self) -> list[str]:
        """Covariates, and the columns that segments and filters use."""
        if self.name == "payments":
            return []
        rules = self.spec.filter
        return [*own_covariates(self.spec), *self.config.segment_by, *rules.include, *rules.exclude]

    def choose(self, header: Sequence[str], origin: str) -> list[str]:
        for key, (name, required) in self.columns.items():
            if required and name not in header:
                raise InputError(
                    f"{origin} has no column '{name}'. {suggest(name, header)} "
                    f"Name the right one in input.{self.name}.columns.{key}."
                )
        for name in self.described_by:
            if name not in header:
                raise InputError(
                    f"{origin} has no column '{name}', which input.covariates, input.filter or segment_by "
                    f"names. {suggest(name, header)}"
                )
        self._refuse_shadowed(header, origin)
        wanted = [name for name, _ in self.columns.values() if name in header] + self.described_by
        for name in wanted:
            if header.count(name) > 1:
                raise InputError(f"{origin} has two columns named '{name}'. Rename one.")
        return list(dict.fromkeys(wanted))

    def _refuse_shadowed(self, header: Sequence[str], origin: str) -> None:
        for name in self.spec.covariates if self.name != "payments" else ():
            if name in BUILT_IN and name in header and name not in self.columns:
                raise InputError(
                    f"{origin}: the covariate '{name}' has the name of a built-in covariate. Rename the column, "
                    "or take it out of input.covariates to use the built-in one."
                )

    def parse(self, chunk: Chunk) -> pd.DataFrame:
        def raw(name: str) -> RawColumn:
            return RawColumn(chunk.table[name].combine_chunks(), name, chunk.origin, chunk.first_row)

        found = {key: raw(name) for key, (name, _) in self.columns.items() if name in chunk.table.column_names}
        typed = {key: self._typed(key, values) for key, values in found.items()}
        if self.name == "payments":
            return _payments(typed, found)
        for name in own_covariates(self.spec):
            values = raw(name)
            numeric = values.is_numeric and name not in self.spec.categorical
            typed[COVARIATE + name] = values.numbers() if numeric else values.text()
        rows = len(chunk.table)
        typed["segment"] = _segments({name: raw(name).text() for name in self.config.segment_by}, rows)
        typed["included"] = np.ones(rows, bool)
        for wanted, rules in ((True, self.spec.filter.include), (False, self.spec.filter.exclude)):
            for name, values_listed in rules.items():
                typed["included"] &= raw(name).text().isin(values_listed) == wanted
        frame = pd.DataFrame(typed)
        if "claim_id" not in frame:
            # An id made from the row's content keeps results independent of the order of the rows.
            frame["claim_id"] = pd.Categorical([f"{key:016x}" for key in hash_rows(frame).tolist()])
            frame["anonymous"] = True
        return frame

    def _typed(self, key: str, values: RawColumn) -> Column:
        if key in ("claim_id", "status"):
            text = values.text()
            values.refuse(text.codes < 0, "is not allowed. Fill it in, or remove the row.")
            return text
        if key in _WHOLE:
            return values.whole_numbers(*_WHOLE[key])
        if self.name != "records" and key.endswith("date"):
            days = values.days()
            if key == "report_date" or (key, self.name) == ("date", "snapshots"):
                values.refuse(days == NEVER, "is not allowed. Fill in the date.")
            return days
        numbers = values.numbers()
        if (key, self.name) == ("paid", "snapshots"):
            values.refuse(np.isnan(numbers), "is not allowed. Write 0 where nothing has been paid.")
        return numbers


def _payments(typed: dict[str, Column], found: dict[str, RawColumn]) -> pd.DataFrame:
    undated, amount = typed["date"] == NEVER, typed["amount"]
    # A flat file lists a claim without payments on a row with no date and no money.
    placeholder = undated & (np.nan_to_num(amount) == 0)
    found["date"].refuse(undated & ~placeholder, "is not allowed beside an amount. Fill in the date.")
    found["amount"].refuse(np.isnan(amount) & ~placeholder, "is not allowed beside a date. Fill in the amount.")
    return pd.DataFrame({key: values[~placeholder] for key, values in typed.items()})


def _segments(columns: dict[str, pd.Categorical], rows: int) -> pd.Categorical:
    if not columns:
        return constant_text("all", rows)
    group, member = group_codes(list(columns.values()), rows)
    labels = [
        ", ".join(f"{name}={MISSING if pd.isna(values[row]) else values[row]}" for name, values in columns.items())
        for row in member
    ]
    return pd.Categorical(pd.Index(labels, dtype=object))[group]
