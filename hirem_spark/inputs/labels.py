"""Segments and filters. They name columns of the claims or, in a ledger, of the payments."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hirem_spark.config.input import Filter
from hirem_spark.config.schema import Config
from hirem_spark.frames import column, constant_text, group_codes, with_columns
from hirem_spark.inputs.columns import LABEL, MISSING


def label_key(spelling: str) -> str:
    """Two spellings are one label if they have the same key.

    The key ignores letter case, the width of characters, and all spaces.
    """
    return "".join(unicodedata.normalize("NFKC", spelling).casefold().split())


def has_value(labels: pd.Categorical, listed: Sequence[str]) -> np.ndarray:
    """Which rows have one of the listed values, in any spelling."""
    keys = {label_key(value) for value in listed}
    matching_levels = np.array([label_key(level) in keys for level in labels.categories], bool)
    return np.append(matching_levels, False)[labels.codes]


def listed_rows(
    labels: Mapping[str, pd.Categorical], rules: Mapping[str, Sequence[str]]
) -> list[np.ndarray]:
    """For each rule whose column is among the labels, the rows that have one of its values."""
    return [has_value(labels[name], listed) for name, listed in rules.items() if name in labels]


def passes_filter(labels: Mapping[str, pd.Categorical], rules: Filter, rows: int) -> np.ndarray:
    """Which rows pass the filter's rules on these columns."""
    passes = np.ones(rows, bool)
    for is_listed in listed_rows(labels, rules.include):
        passes &= is_listed
    for is_listed in listed_rows(labels, rules.exclude):
        passes &= ~is_listed
    return passes


def segment_labels(frame: pd.DataFrame, names: Sequence[str]) -> pd.Categorical:
    """Each row's segment, such as `line=motor, kind=expense`."""
    if not names:
        return constant_text("all", len(frame))
    columns = [column(frame, LABEL + name) for name in names]
    group, member = group_codes(columns, len(frame))
    labels = []
    for row in member:
        pairs = []
        for name, values in zip(names, columns, strict=True):
            value = MISSING if pd.isna(values[row]) else values[row]
            pairs.append(f"{name}={value}")
        labels.append(", ".join(pairs))
    return pd.Categorical(pd.Index(labels, dtype=object))[group]


def label_codes(claims: pd.DataFrame) -> np.ndarray:
    """Number labelled rows alike if they are in one segment, and the filter treats them alike."""
    labels = [column(claims, "segment"), column(claims, "included")]
    codes, _ = group_codes(labels, len(claims))
    return codes


@dataclass(frozen=True)
class PaymentLabels:
    """What a book has shown about its labels, which a few new claims could not show again."""

    # The columns of segments and filters that describe a payment, and not its claim.
    columns: list[str] = field(default_factory=list)
    # Each combination of their values that is a segment. Every claim has all of these parts.
    parts: list[dict[str, str]] = field(default_factory=list)
    # Per column of segments, covariates or statuses, how each of its labels is spelt.
    spellings: dict[str, list[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Labelling:
    """How the rows of one input fall into segments, and which the filter keeps."""

    segment_by: list[str]
    rules: Filter
    payment_labels: PaymentLabels = field(default_factory=PaymentLabels)

    @classmethod
    def of_claims(cls, config: Config) -> "Labelling":
        """The labelling in which every column of segments and filters describes the claim."""
        assert config.input is not None
        return cls(config.segment_by, config.input.filter)

    @property
    def of_payments(self) -> list[str]:
        """The columns of segments and filters that describe a payment."""
        return self.payment_labels.columns

    @property
    def parts(self) -> list[dict[str, str]]:
        """The parts into which those columns split every claim."""
        return self.payment_labels.parts

    @property
    def part_names(self) -> list[str]:
        """The columns of the payments that split a claim into parts."""
        return [name for name in self.segment_by if name in self.of_payments]

    def _passes(self, frame: pd.DataFrame, for_payments: bool) -> np.ndarray:
        """Which rows pass the filter's rules on payments, or else its rules on claims."""
        names = [*self.rules.include, *self.rules.exclude]
        own = [name for name in names if (name in self.of_payments) == for_payments]
        labels = {name: column(frame, LABEL + name) for name in own}
        return passes_filter(labels, self.rules, len(frame))

    def kept_payments(self, payments: pd.DataFrame) -> np.ndarray:
        """Which payments the filter keeps, whatever it does with their claims."""
        return self._passes(payments, for_payments=True)

    def label_claims(self, claims: pd.DataFrame) -> pd.DataFrame:
        """The claims with the columns `segment` and `included` in place of their labels.

        The labels that `split_claims` will need stay.
        """
        names = [name for name in self.segment_by if name not in self.of_payments]
        needed = []
        if self.parts:
            needed = [LABEL + name for name in names]
        labels = [name for name in claims if name.startswith(LABEL)]
        spent = [name for name in labels if name not in needed]
        included = self._passes(claims, for_payments=False)
        segment = segment_labels(claims, names)
        return with_columns(claims.drop(columns=spent), segment=segment, included=included)

    def split_claims(self, claims: pd.DataFrame) -> pd.DataFrame:
        """A row per labelled claim and part, each in its segment."""
        claim = np.repeat(np.arange(len(claims)), len(self.parts))
        part = np.tile(np.arange(len(self.parts)), len(claims))
        split = claims.take(claim).reset_index(drop=True)
        for name in self.part_names:
            label_of_part = pd.Categorical([values[name] for values in self.parts])
            split[LABEL + name] = label_of_part[part]
        return split.assign(segment=segment_labels(split, self.segment_by))

    def part_of(self, payments: pd.DataFrame) -> np.ndarray:
        """Each payment's position among the parts, or -1."""
        parts = pd.DataFrame(self.parts, dtype="category").add_prefix(LABEL)
        part_labels = pd.Index(segment_labels(parts, self.part_names).astype(object))
        payment_labels = segment_labels(payments, self.part_names)
        part_of_label = part_labels.get_indexer(payment_labels.categories)
        return part_of_label[payment_labels.codes]
