"""A segment's cumulative triangles by one kind of origin, as the standard methods read them."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

from hirem_spark.development.choices import FactorChoices, LeftOut

Work = TypeVar("Work", bound=Callable[..., Any])

_TRIANGLES = ("paid", "case_reserves", "reported", "closed", "paid_on_closed")


@dataclass(frozen=True)
class RunOff:
    """Triangles [origin, dev], with NaN where nothing is observed.

    There is a row for each period of the calendar. The origin is the report or the accident.
    """

    periods_per_year: int
    # Cumulative. A triangle that was given as input may have holes before its latest diagonal.
    paid: np.ndarray
    # At the end of each cell's period.
    case_reserves: np.ndarray | None = None
    # Cumulative counts. A claim that reopens is no longer closed.
    reported: np.ndarray | None = None
    closed: np.ndarray | None = None
    # Not cumulative: what was paid on claims that began the period closed.
    paid_on_closed: np.ndarray | None = None
    # By origin. An expected loss ratio is NaN where none is given.
    premium: np.ndarray | None = None
    expected_loss_ratios: np.ndarray | None = None
    # From a judgement: the steps that it leaves, and its choices for `paid` and `incurred`.
    kept: "Steps | None" = None
    choices: Mapping[str, FactorChoices] = field(default_factory=dict)

    @property
    def origins(self) -> int:
        return self.paid.shape[0]

    @property
    def width(self) -> int:
        return self.paid.shape[1]

    @property
    def incurred(self) -> np.ndarray:
        assert self.case_reserves is not None
        return self.paid + self.case_reserves

    def triangle(self, measure: str) -> np.ndarray:
        """Give one of the triangles by its name."""
        return np.asarray(getattr(self, measure))

    def each_triangle(self, change: Callable[[str], np.ndarray]) -> "RunOff":
        """Replace each triangle by what the function gives for its name."""
        changed: dict[str, Any] = {
            name: change(name) for name in _TRIANGLES if getattr(self, name) is not None
        }
        return replace(self, **changed)

    @cached_property
    def steps(self) -> "Steps":
        """What the methods learn from."""
        return self.kept or Steps.of(self)

    @cached_property
    def latest_column(self) -> np.ndarray:
        """Each origin's last observed column."""
        return np.minimum(np.arange(self.origins)[::-1], self.width - 1)

    def latest(self, triangle: np.ndarray) -> np.ndarray:
        """A triangle's latest diagonal."""
        return triangle[np.arange(self.origins), self.latest_column]

    def to_come(self, column: int) -> slice:
        """The origins that have yet to reach the column. The first does so in the next period."""
        return slice(self.origins - column, self.origins)

    @cached_property
    def observed(self) -> int:
        """The last development period that an origin with any business has reached."""
        activity = self.reported if self.reported is not None else self.paid
        is_active = np.nansum(np.abs(activity), axis=1) > 0
        if self.case_reserves is not None:
            is_active |= np.nansum(np.abs(self.case_reserves), axis=1) > 0
        return int(self.latest_column[is_active].max(initial=0)) + 1

    def as_far_as_observed(self) -> "RunOff":
        """Leave out the development periods that only older segments have reached."""
        return self if self.observed == self.width else self.through(self.observed)

    def through(self, max_development: int) -> "RunOff":
        """Copy the triangles, without the later development periods."""
        cut = self.each_triangle(lambda name: self.triangle(name)[:, :max_development].copy())
        if self.kept is None:
            return cut
        opening = self.kept.opening.through(max_development)
        return replace(cut, kept=Steps(opening, self.kept.closing.through(max_development)))

    def without(self, left_out: LeftOut, other_claims: "RunOff") -> "RunOff":
        """To be fitted on the other claims' cells that are not left out.

        A development period that would be left with nothing keeps all that it has.
        """
        kept = Steps.of(other_claims)
        activity = other_claims.paid if other_claims.reported is None else other_claims.reported
        is_used = ~left_out.cells(self.paid.shape)
        if other_claims.reported is not None:
            had_claims = self.latest(self.triangle("reported")) > 0
            is_used[had_claims & (self.latest(activity) == 0)] = False
        is_emptied = ~(is_used & (np.nan_to_num(activity) != 0)).any(axis=0)

        def chosen(whole: RunOff, part: RunOff) -> RunOff:
            def cells(name: str) -> np.ndarray:
                used = np.where(is_used, part.triangle(name), np.nan)
                return np.where(is_emptied, whole.triangle(name), used)

            return whole.each_triangle(cells)

        opening = chosen(self.steps.opening, kept.opening)
        return replace(self, kept=Steps(opening, chosen(self.steps.closing, kept.closing)))


def worked_out_once(work: Work) -> Work:
    """Have a run-off or a book keep what a function gives for it. Nobody may change that."""

    @wraps(work)
    def kept(subject: object, *arguments: Hashable) -> Any:
        known = vars(subject).setdefault("_known", {})
        key = (work.__qualname__, *arguments)
        if key not in known:
            known[key] = work(subject, *arguments)
        return known[key]

    return cast(Work, kept)


@dataclass(frozen=True)
class Steps:
    """Each cell of the triangles at its period's start and end. One that is not fitted is NaN."""

    opening: RunOff
    closing: RunOff

    @classmethod
    def of(cls, run_off: RunOff) -> "Steps":
        bare = replace(run_off, kept=None)

        def at_start(name: str) -> np.ndarray:
            cells = bare.triangle(name)
            return np.asarray(np.pad(cells[:, :-1], [(0, 0), (1, 0)]) + 0 * cells)

        return cls(bare.each_triangle(at_start), bare)

    def increments(self, measure: str) -> np.ndarray:
        """What each period adds to a cumulative triangle."""
        return np.asarray(self.closing.triangle(measure) - self.opening.triangle(measure))


def _reach(run_off: RunOff) -> int:
    """A triangle that is only as narrow as it is young says that no older origin had business."""
    has_business = np.nansum(np.abs(run_off.paid), axis=1) > 0
    is_cut_off = has_business[: run_off.origins - run_off.width].any()
    return run_off.width if is_cut_off else run_off.origins


def _added(segments: Sequence[RunOff], width: int, skip_gaps: bool) -> RunOff:
    """Add up the segments' triangles. With `skip_gaps`, a cell is NaN only where all are."""
    first = segments[0]

    def total(name: str) -> np.ndarray:
        nothing = np.where(observed_cells(first.origins), 0.0, np.nan)[:, :width]
        parts = np.array([nothing] * len(segments))
        for part, one in zip(parts, segments, strict=True):
            part[:, : one.width] = one.triangle(name)[:, :width]
        is_unknown = np.isnan(parts).all(axis=0) if skip_gaps else np.isnan(parts).any(axis=0)
        return np.where(is_unknown, np.nan, np.nansum(parts, axis=0))

    bare = replace(first, premium=None, expected_loss_ratios=None, kept=None, choices={})
    return bare.each_triangle(total)


def whole_run_off(segments: Collection[RunOff]) -> RunOff:
    """The sum of the segments' triangles, as far as all of them go. It has no premium."""
    first, *others = segments
    if not others:
        return first
    width = min(max(segment.width for segment in segments), *map(_reach, segments))
    whole = _added([first, *others], width, skip_gaps=False)
    if not any(segment.kept for segment in segments):
        return whole
    opening = _added([segment.steps.opening for segment in segments], width, skip_gaps=True)
    closing = _added([segment.steps.closing for segment in segments], width, skip_gaps=True)
    return replace(whole, kept=Steps(opening, closing))


def observed_cells(periods: int) -> np.ndarray:
    """Marks the cells [origin, dev] of a square that are on or above its latest diagonal."""
    origin, lag = np.indices((periods, periods))
    return origin + lag < periods
