"""The one interface through which the rest of the product knows a reserving method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, ClassVar, Self

import pandas as pd

from hirem_spark.config.idle import changed_keys, no_effect
from hirem_spark.config.models import OF_OTHER_METHODS, ModelSpec
from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.portfolio import Records, has_claim_ids
from hirem_spark.development.unreported.occurrences import Occurrences, occurrences
from hirem_spark.engines.base import Parts, Table
from hirem_spark.errors import Note
from hirem_spark.methods.by_segment import Finished
from hirem_spark.methods.fitted_on import FittedOn
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.segment_book import OwnProjection, ProjectedBook, SegmentBook
from hirem_spark.methods.stored_form import as_text
from hirem_spark.methods.tail.anchored_fit import fit_tails
from hirem_spark.methods.tail.tail import Ending, Tail
from hirem_spark.projection import Projection

# Whom a key of an entry under `models` is for, unless for the hierarchical model.
_OWNERS = dict.fromkeys(OF_OTHER_METHODS, "a blend") | {
    "basis": "bornhuetter_ferguson and cape_cod",
    "cap_claims": "a blend or a model of claims",
}
# The settings that only a model with layers can use.
OF_LAYERS = frozenset({"projection.tail_damping", "projection.claim_paths"})


class Need(Enum):
    """What a method works from. Each value is what to say of a book that lacks it."""

    TRIANGLES = "triangles"
    # Each claim's records. Such a method gives each claim a reserve.
    CLAIMS = "claims, and the input is triangles. Give claims, or choose a triangle method"
    CLAIM_IDS = "claim ids. Name them in input.records.columns.claim_id"
    CASE_RESERVES = "case reserves, and the input has none. Add `incurred` or `case_reserves` to it"
    STATUSES = "claims that are seen to close. Give claims with a status, over several periods"
    EXPOSURE = "premium. Give a column `premium`, or input.premium"

    def is_met_by(self, records: Records) -> bool:
        """Whether the book has it."""
        return {
            Need.TRIANGLES: True,
            Need.CLAIMS: records.has_claims,
            Need.CLAIM_IDS: has_claim_ids(records.types),
            Need.CASE_RESERVES: records.has_case_reserves,
            Need.STATUSES: records.has_closed_claims,
            Need.EXPOSURE: records.has_claims or records.premium is not None,
        }[self]


@dataclass(frozen=True)
class FitOptions:
    """What a fit may leave out to save time."""

    # What only a reader needs: diagnostics, importances and the like.
    explain: bool = True
    uncertainty: bool = True
    # What a test on the past has no use for: the fits for unreported claims and for a stated
    # inflation, and those of case reserves that no payment depends on.
    for_every_use: bool = True
    # The job's methods that are fitted already, which a blend need not fit again.
    peers: Sequence["ReservingMethod"] = ()
    # The book before any judgement, on whose past a blend weighs its members. By default this one.
    unjudged: Records | None = None
    # The segments that an earlier attempt at the job has fitted. This one's are added.
    finished: Finished | None = None


@dataclass
class Projected:
    """What some methods have projected on the claims. The dictionaries are by their labels."""

    own: dict[str, Mapping[str, OwnProjection]] = field(default_factory=dict)
    # Frames of `claim_id, estimate`, left with the engine. Their key is the segment and the bucket.
    claim_reserves: dict[str, Parts] = field(default_factory=dict)
    applied_blends: list[str] = field(default_factory=list)
    # By name, as the results have them.
    tables: dict[str, Table] = field(default_factory=dict)
    # Notes on a method as a whole.
    notes: list[Note] = field(default_factory=list)

    @property
    def distinct_claim_reserves(self) -> list[Parts]:
        """A member that is also one of the job's models has its claim reserves only once."""
        return list({id(parts): parts for parts in self.claim_reserves.values()}.values())

    def add(self, other: "Projected") -> None:
        self.own |= other.own
        self.claim_reserves |= other.claim_reserves
        self.applied_blends += other.applied_blends
        for name, rows in other.tables.items():
            pieces = [piece for piece in (self.tables.get(name, ()), rows) if len(piece)]
            self.tables[name] = pd.concat(pieces, ignore_index=True) if pieces else rows
        self.notes += other.notes


@dataclass(frozen=True)
class ProjectionRequest:
    """A book of claims to project."""

    records: Records
    scope: Scope
    # None if unreported claims are not reserved.
    occurrences: Occurrences | None
    # The book's sums, without any projection yet.
    sums: ProjectedBook
    # The job's methods that are projected already, with what they gave.
    peers: Sequence["ReservingMethod"] = ()
    of_peers: Projected = field(default_factory=Projected)
    # Whether the claims are known to be a whole book, even if not that of a method's fit.
    is_whole_book: bool = False

    @classmethod
    def for_records(cls, records: Records, scope: Scope) -> "ProjectionRequest":
        """Count the book's unreported claims, and fit its tail."""
        book = records.book
        unreported = occurrences(records)
        cohorts = unreported.cohorts(book) if unreported else None
        rates = fit_tails(book) if book.has_claims else {}
        return cls(records, scope, unreported, ProjectedBook(book, cohorts, rates))

    def on_amounts_of(self, records: Records) -> "ProjectionRequest":
        """Ask the same of the same claims, which may be capped otherwise."""
        if records.book is self.records.book:
            return replace(self, records=records)
        sums = replace(self.sums, book=records.book, rates=fit_tails(records.book))
        return replace(self, records=records, sums=sums)

    def segment(self, name: str) -> SegmentBook:
        return SegmentBook(name, self.sums, self.scope)

    def projected_book(
        self, projected: Projected, of_job: Projected | None = None
    ) -> ProjectedBook:
        """Put the methods' projections beside the book's sums.

        `of_job` has those of all the job's methods, where these are only some of them.
        """
        reserves = (of_job or projected).distinct_claim_reserves
        places = {
            label: next(place for place, parts in enumerate(reserves) if parts is own)
            for label, own in projected.claim_reserves.items()
        }
        return replace(
            self.sums,
            own=dict(projected.own),
            places=places,
            applied_blends=projected.applied_blends,
        )


class ReservingMethod:
    """A way of estimating what is still owed.

    To write one of your own, subclass `TriangleMethod`. Methods of one kind are fitted and
    projected together, so that they can share their passes over the claims. What needs no pass is
    left to `develop`, which runs again whenever the judgement changes.

    Parameters
    ----------
    name
        What the tables call it, in their column `model`.

    Examples
    --------
    >>> hs.reserve("reserve.yaml", methods=[PerClaim("per_claim")])
    """

    needs: ClassVar[frozenset[Need]]
    # The tables that `project_all` and `joint_tables` may give.
    own_projection_tables: ClassVar[tuple[str, ...]] = ()
    # The keys that it has no use for, such as `projection.paths`. The user is told of any set.
    ignores: ClassVar[frozenset[str]] = frozenset()
    # The keys of its entry under `models` that it reads, beside `name` and `preset`.
    own_keys: ClassVar[frozenset[str]] = frozenset()
    # Whether it uses expected loss ratios. If so, it gets Bornhuetter-Ferguson's formula.
    reads_loss_ratios: ClassVar[bool] = False
    # The amounts whose tail it takes: `paid` or `incurred`.
    basis = "paid"

    def __init__(self, name: str) -> None:
        self.name = name
        # Its entry under `models`. One that is passed from Python has none.
        self.spec: ModelSpec | None = None
        # The name of the blend whose member it is.
        self.blend: str | None = None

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
        """Fit the methods, and return them in order. One that needs no fit stays as it is."""
        return methods

    @classmethod
    def project_all(cls, methods: Sequence[Self], request: ProjectionRequest) -> Projected:
        """Project the fitted methods, of which there may be none, on the claims."""
        return Projected()

    @classmethod
    def joint_tables(cls, methods: Sequence[Self], request: ProjectionRequest) -> dict[str, Table]:
        """Make the engine's tables that have rows of all these methods, however each is capped."""
        return {}

    def develop(self, tail: Tail) -> Projection:
        """Give the projection of the tail's segment, to ultimate."""
        own = tail.segment.own(self.label)
        return tail.completed(own.projection, Ending(own.last_dev, rates=own.rates))

    @property
    def label(self) -> str:
        """Give the method's name. For a member of a blend, it names the blend too."""
        return self.name if self.blend is None else repr((self.blend, self.name))

    def as_member_of(self, blend: str) -> Self:
        member = copy(self)
        member.blend = blend
        return member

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
        own = self.spec.model_dump(mode="json", include=set(self.own_keys), exclude_defaults=True)
        return {"name": self.name, "preset": self.spec.preset} | own

    @property
    def members(self) -> Sequence["ReservingMethod"]:
        """The methods that it is made of, as a blend is."""
        return ()

    def past_errors(self, member: str, segment: str) -> dict[str, float]:
        """How a member did on the past of a segment, or of `all`, as columns of `blend`."""
        return {}

    def refitted(self, records: Records, options: FitOptions) -> "ReservingMethod":
        """The method fitted on another form of its book. A preset chooses its terms anew."""
        for peer in options.peers:
            if peer.spec is not None and peer.spec == self.spec:
                return peer
        (fitted,) = type(self).fit_all([self], records, options)
        return fitted

    def uses(self, key: str) -> bool:
        """Whether a setting such as `projection.paths` acts on it."""
        return key not in self.ignores

    def idle_keys(self) -> Iterator[Note]:
        """A warning for each key of its entry that is for another kind of method."""
        for key in changed_keys(self.spec) if self.spec else ():
            if key not in ("name", "preset", *self.own_keys):
                owner = _OWNERS.get(key, "a hierarchical model")
                yield no_effect(key, f"it is for {owner}")._replace(model=self.name)

    @property
    def requires(self) -> frozenset[Need]:
        """What it needs with its settings."""
        return self.needs

    def lacking(self, records: Records) -> Need | None:
        """The first thing that it needs and the book lacks."""
        unmet = [need for need in Need if need in self.requires and not need.is_met_by(records)]
        return unmet[0] if unmet else None

    def suits(self, book: Book, segment: str) -> bool:
        """Whether its assumptions hold well enough for a blend to give it any weight."""
        return True

    def refuse_doubtful_input(self, book: Book) -> None:
        """Stop, before any fit, if the book has what it needs but would give a wrong figure."""
        for member in self.members:
            if Need.CASE_RESERVES not in member.requires or book.has_case_reserves:
                member.refuse_doubtful_input(book)

    @property
    def follows_claims(self) -> bool:
        """Whether it works from claims, and not from triangles alone."""
        return Need.CLAIMS in self.needs

    @property
    def caps_claims(self) -> bool:
        """Whether large claims are capped for it, even without a threshold in the judgement."""
        return False

    @property
    def developed_measure(self) -> str | None:
        """Name the triangle to which the method applies factors, if any: `paid` or `incurred`."""
        return None

    @property
    def projects_tail(self) -> bool:
        """Whether it goes on beyond the development periods that are observed."""
        return False


class StoredMethod(ReservingMethod, ABC):
    """A method whose fit is kept as text, to be logged and to be applied to later data."""

    # The value of `format` in its JSON.
    stored_format: ClassVar[str]
    spec: ModelSpec

    @property
    @abstractmethod
    def fitted_on(self) -> FittedOn:
        """The book of its fit."""

    @abstractmethod
    def to_stored(self) -> dict[str, Any]:
        """The content of the fit's file."""

    def to_text(self) -> str:
        """The fit as JSON, in which nothing can run code."""
        return as_text(self.to_stored())

    @classmethod
    @abstractmethod
    def from_text(cls, text: str | bytes, origin: str) -> Self:
        """The fitted method. `origin` names the text in messages."""

    @abstractmethod
    def choosing_as(self, earlier: Self) -> Self:
        """The unfitted method, set to repeat what an earlier fit selected and tuned."""

    @property
    def keeps_tail(self) -> bool:
        """Whether its tail is stored with it, and so does not depend on the claims it is given."""
        return True

    def without_payments(self) -> Self:
        """The fit for claims whose payments so far are not known. It may be this very one."""
        return self

    @abstractmethod
    def on_calendar(self, calendar: Calendar) -> Self:
        """Give the same fit, with its period numbers taken to be those of another calendar."""


def stops_early(observed: int, scope: Scope) -> Iterator[Note]:
    """Warn of a method that has no tail within `max_development`."""
    if observed < scope.max_development:
        said = (
            f"Nothing is observed after development period {observed}, stray old claims aside, so "
            "`rbns` and `total` stop there. `outstanding` has the tail."
        )
        yield Note(said, "warning", code="stops_early")


def stored_among(methods: Sequence[ReservingMethod]) -> list[StoredMethod]:
    """Pick the methods that have a fit to store."""
    return [method for method in methods if isinstance(method, StoredMethod)]


def leading(methods: Sequence[ReservingMethod]) -> ReservingMethod:
    """A blend, or else the first method that follows claims, or else the first."""
    return max(methods, key=lambda method: (bool(method.members), method.follows_claims))


def with_members(methods: Sequence[ReservingMethod]) -> list[ReservingMethod]:
    """The methods, and then those of their members whose names are not taken."""
    by_name = {method.name: method for method in methods}
    for method in methods:
        for member in method.members:
            by_name.setdefault(member.name, member)
    return list(by_name.values())
