"""An export's rows grouped by claim, and which of its columns is the claim's id."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.errors import InputError
from hirem_spark.frames import bare_ids, group_codes
from hirem_spark.inputs.patterns import NEARLY_ALL
from hirem_spark.inputs.proposal.exports import Export
from hirem_spark.inputs.proposal.fields import Field, share

# Payments for claims that the other file lacks may be many, but a shared id is shown by more than a
# stray match.
_LEAST_OVERLAP = 0.1


@dataclass(eq=False)
class ClaimRows:
    """An export, with the column that says whose each row is."""

    export: Export
    claim_id: Field
    # Where the export holds only some of its file's rows: the values that those have, by column.
    only: dict[str, list[str]] = dataclasses.field(default_factory=dict)

    def where(self, kind: Field, levels: list[str]) -> "ClaimRows":
        """The rows that have one of these values in the column."""
        kept = np.asarray(kind.text.isin(levels))
        fields = [
            replace(field, text=field.text[kept].remove_unused_categories())
            for field in self.export.fields
        ]
        export = replace(self.export, fields=fields)
        return ClaimRows(export, export[self.claim_id.name], {kind.name: levels})

    @cached_property
    def ids(self) -> pd.Index:
        """The distinct ids, without leading zeros."""
        return bare_ids(self.claim_id.text.categories)

    @property
    def claim(self) -> np.ndarray:
        """Each row's position in `ids`, or -1."""
        return self.claim_id.text.codes

    @cached_property
    def has_several_rows(self) -> np.ndarray:
        """Per claim."""
        return np.bincount(self.claim[self.claim >= 0], minlength=len(self.ids)) > 1

    def changes(self, field: Field) -> np.ndarray:
        """Per claim: whether the column differs between its rows."""
        member = group_codes([self.claim_id.text, field.text], len(self.claim))[1]
        claims = self.claim[member]
        return np.bincount(claims[claims >= 0], minlength=len(self.ids)) > 1

    def is_fixed(self, field: Field) -> bool:
        """Whether the column belongs to the claim, and not to the row."""
        return share(self.changes(field)[self.has_several_rows]) <= 1 - NEARLY_ALL

    def is_filled_in_later(self, field: Field) -> bool:
        """Whether the date is blank on some rows of a claim, and the same on all the others."""
        if self.is_fixed(field):
            return False
        spread = self.per_claim(field.days, "max") - self.per_claim(field.days, "min")
        return share(spread[~np.isnan(spread)] == 0) >= NEARLY_ALL

    @cached_property
    def dates(self) -> list[Field]:
        """The dates that tell rows apart. One that is the same on all is that of the export."""
        return [
            field
            for field in self.export.dates
            if field is not self.claim_id and not _is_constant(field)
        ]

    @cached_property
    def fixed_dates(self) -> list[Field]:
        fixed = [field for field in self.dates if self.is_fixed(field)]
        # Beside real dates, a year is that of the accident, the policy or the vehicle.
        return [field for field in fixed if not field.is_year] or fixed

    @cached_property
    def moving_dates(self) -> list[Field]:
        return [field for field in self.dates if not self.is_fixed(field)]

    @cached_property
    def others(self) -> list[Field]:
        """The columns that are neither the id nor dates."""
        return [
            field
            for field in self.export.fields
            if field is not self.claim_id and field not in self.export.dates
        ]

    def per_claim(self, values: np.ndarray, how: str = "first") -> np.ndarray:
        """Each claim's first, min, max or sum of the values."""
        return (
            pd.Series(values).groupby(self.claim).agg(how).reindex(range(len(self.ids))).to_numpy()
        )

    def for_claims_of(self, other: "ClaimRows", values: np.ndarray) -> np.ndarray:
        """Values per claim of this export, as values per claim of the other.

        NaN where this one lacks the claim.
        """
        by_id = pd.Series(values, self.ids, dtype=float)
        return by_id[~self.ids.duplicated()].reindex(other.ids).to_numpy()


def _is_constant(field: Field) -> bool:
    return not np.isnan(field.days).any() and np.ptp(field.days) == 0 and len(field.days) > 1


def _possible_ids(export: Export) -> list[Field]:
    filled = [
        field
        for field in export.fields
        if share(field.text.codes >= 0) >= NEARLY_ALL and not field.is_surely_a_date
    ]
    whole = [field for field in filled if not field.has_decimals or field.suggests("claim_id")]
    return [field for field in whole if field not in export.dates] or whole


def _numbers_the_rows(field: Field) -> bool:
    return field.as_numbers is not None and bool((np.diff(field.numbers) == 1).all())


def _groups_claims(rows: ClaimRows) -> bool:
    """Whether the id repeats as a claim's does: its own dates stand still, and few move."""
    fixed = [
        field
        for field in rows.fixed_dates
        if not field.is_year or len(rows.dates) == len(rows.fixed_dates) + 1
    ]
    if not rows.has_several_rows.any() or not fixed:
        return False
    # Under a policy or an event, all the dates of its claims move.
    return len(rows.moving_dates) <= max(2, len(fixed))


def find_claim_id(export: Export) -> ClaimRows:
    """In an export that stands alone.

    An id that repeats, as a claim's does, comes before one that never does.
    """
    candidates = [ClaimRows(export, field) for field in _possible_ids(export) if field.distinct > 1]
    repeating = [rows for rows in candidates if _groups_claims(rows)]
    # An amount may happen never to repeat, or only a few times.
    unique = [rows for rows in candidates if share(rows.has_several_rows) <= 1 - NEARLY_ALL]
    unique = [rows for rows in unique if not rows.claim_id.looks_like_money] or unique
    named = [rows for rows in (*repeating, *unique) if rows.claim_id.suggests("claim_id")]
    fitting = (
        named
        or repeating
        or unique
        or [rows for rows in candidates if rows.claim_id.suggests("claim_id")]
    )
    if not fitting:
        raise InputError(
            f"{export} has no column that could be the claim's id with the claim's own dates "
            f"beside it. {export.describe_columns()} Pass the file of claims with it, or write the "
            "configuration by hand."
        )
    return max(
        fitting,
        key=lambda rows: (
            not rows.claim_id.looks_like_money,
            len(rows.ids),
            not _numbers_the_rows(rows.claim_id),
        ),
    )


@dataclass(frozen=True)
class Link:
    """Two exports, by the columns whose ids they share."""

    own: ClaimRows
    other: ClaimRows
    # The shared ids, less for each that only one export has.
    strength: float

    @property
    def likelihood(self) -> tuple[int, int, float]:
        """What ranks links that are about as strong: names, then not being row numbers."""
        fields = (self.own.claim_id, self.other.claim_id)
        named = sum(field.suggests("claim_id") for field in fields)
        return named, -sum(map(_numbers_the_rows, fields)), self.strength


def find_link(export: Export, other: Export) -> Link | None:
    """The columns by which two exports share their claims, if they do."""
    links = []
    theirs = [ClaimRows(other, candidate) for candidate in _possible_ids(other)]
    for own in (ClaimRows(export, candidate) for candidate in _possible_ids(export)):
        for their in theirs:
            shared = int(own.ids.isin(their.ids).sum())
            if shared and shared >= _LEAST_OVERLAP * min(len(own.ids), len(their.ids)):
                links.append(Link(own, their, shared * shared / max(len(own.ids), len(their.ids))))
    if not links:
        return None
    strongest = max(link.strength for link in links)
    # Unpaid claims weaken the true link, and a column that numbers the rows can match ids by
    # chance.
    return max(
        (link for link in links if link.strength > strongest / 4), key=lambda link: link.likelihood
    )


def link_exports(exports: Sequence[Export]) -> list[ClaimRows]:
    """The claims' own export, and then those that share its ids.

    The claims' has the most dates that stand still.
    """
    groups = []
    for export in exports:
        links = [
            link for other in exports if other is not export and (link := find_link(export, other))
        ]
        if links:
            strongest = max(links, key=lambda link: link.strength).own
            others = [link.other for link in links if link.own.claim_id is strongest.claim_id]
            groups.append([strongest, *others])
    if not groups:
        return [find_claim_id(max(exports, key=lambda export: (len(export.dates), export.rows)))]

    def rank(group: list[ClaimRows]) -> tuple[int, bool, int]:
        claims = group[0]
        return (
            len(claims.fixed_dates),
            not any(field.looks_like_money for field in claims.others),
            len(claims.ids),
        )

    return max(groups, key=rank)
