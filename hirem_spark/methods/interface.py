"""The one interface through which the rest of the product knows a reserving method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, ClassVar, Self

import pandas as pd

from hirem_spark.config.models import ModelSpec
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Parts, Table
from hirem_spark.errors import Note
from hirem_spark.results.projection import Projection
from hirem_spark.results.rows import SegmentRows
from hirem_spark.results.scope import Scope
from hirem_spark.unreported.occurrences import Occurrences


class Need(Enum):
    """What a method works from."""

    TRIANGLES = auto()
    # Each claim's records. Such a method gives each claim a reserve, and can project a tail.
    CLAIMS = auto()


@dataclass(frozen=True)
class FitOptions:
    """What a fit may leave out to save time."""

    # What only a reader needs: diagnostics, importances and the like.
    explain: bool = True
    uncertainty: bool = True


@dataclass(frozen=True)
class ProjectionRequest:
    """A book to project, and what to do with each projection."""

    records: Records
    scope: Scope
    # None without occurrence dates, or if IBNR is not wanted.
    occurrences: Occurrences | None
    # To be called where a projection is made, since its paths may be too many for the driver.
    summarise: Callable[[Projection], SegmentRows]


@dataclass
class Projected:
    """What some methods of one kind have projected."""

    # For each method: each segment, and the whole book.
    segments: list[SegmentRows] = field(default_factory=list)
    # Frames of `segment, model, claim_id, estimate, open, rep_period`, left with the engine.
    claim_reserves: Parts | None = None
    own_tables: dict[str, Table] = field(default_factory=dict)
    # Notes on a method as a whole.
    notes: list[Note] = field(default_factory=list)


class ReservingMethod(ABC):
    """A way of estimating what is still owed.

    To write one of your own, subclass `TriangleMethod`. Methods of one kind are fitted and
    projected together, so that they can share their passes over the book.

    Parameters
    ----------
    name
        What the tables call it, in their column `model`.

    Examples
    --------
    >>> hs.reserve("reserve.yaml", methods=[PerClaim("per_claim")])
    """

    needs: ClassVar[frozenset[Need]]
    # The tables that it adds to those of every projection.
    own_projection_tables: ClassVar[tuple[str, ...]] = ()
    # The keys that it has no use for, such as `projection.paths`. The user is told of any set.
    ignores: ClassVar[frozenset[str]] = frozenset()

    def __init__(self, name: str) -> None:
        self.name = name
        # Its entry under `models`. One that is passed from Python has none.
        self.spec: ModelSpec | None = None

    @classmethod
    def from_spec(cls, spec: ModelSpec) -> Self:
        """The method that an entry under `models` describes."""
        method = cls(spec.name)
        method.spec = spec
        return method

    @classmethod
    def fit_all(
        cls, methods: Sequence[Self], records: Records, options: FitOptions
    ) -> Sequence[Self]:
        """The methods, fitted, in the same order. One that needs no fit is returned as it is."""
        return methods

    @classmethod
    @abstractmethod
    def project_all(cls, methods: Sequence[Self], request: ProjectionRequest) -> Projected:
        """Project the fitted methods, of which there may be none."""

    @classmethod
    def fit_tables(cls, methods: Sequence[Self]) -> dict[str, pd.DataFrame]:
        """The kind's own tables about its fits. Without methods they are there, but empty."""
        return {}

    @classmethod
    def fit_notes(cls, methods: Sequence[Self]) -> list[Note]:
        """What the fits found, and their warnings."""
        return []

    def pinned(self) -> dict[str, Any] | None:
        """An entry for `models` that repeats what the fit chose, without choosing again."""
        if self.spec is None:
            return None
        return {"name": self.name, "preset": self.spec.preset}

    @property
    def follows_claims(self) -> bool:
        """Whether it works from claims, and not from triangles alone."""
        return Need.CLAIMS in self.needs


@dataclass(frozen=True)
class FittedOn:
    """What a stored method knows of the book that it was fitted on."""

    calendar: Calendar
    max_development: int
    # The configuration's `input` and `segment_by` without the paths, to read new claims alike.
    reading: dict[str, Any]
    # The covariates that it uses, each as "text" or "number".
    kinds: dict[str, str]


class StoredMethod(ReservingMethod):
    """A method whose fit is kept as text, to be logged and to be applied to later data."""

    # The value of `format` in its JSON.
    stored_format: ClassVar[str]
    spec: ModelSpec

    @property
    @abstractmethod
    def fitted_on(self) -> FittedOn:
        """The book of its fit."""

    @abstractmethod
    def to_text(self) -> str:
        """The fit as JSON, in which nothing can run code."""

    @classmethod
    @abstractmethod
    def from_text(cls, text: str | bytes, origin: str) -> Self:
        """The fitted method. `origin` names the text in messages."""

    @abstractmethod
    def choosing_as(self, earlier: Self) -> Self:
        """The unfitted method, set to repeat what an earlier fit selected and tuned."""

    def without_payments(self) -> Self:
        """The fit for claims whose payments so far are not known. It may be this very one."""
        return self

    @abstractmethod
    def on_calendar(self, calendar: Calendar) -> Self:
        """The same fit, with its period numbers taken to be those of another calendar."""


def stored_among(methods: Sequence[ReservingMethod]) -> list[StoredMethod]:
    """Those that have a fit to store."""
    return [method for method in methods if isinstance(method, StoredMethod)]
