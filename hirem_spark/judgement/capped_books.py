"""Which methods get which capped form of a book. Each form is worked out once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from hirem_spark.development.capping import Cap
from hirem_spark.development.choices import Restatement
from hirem_spark.development.portfolio import Records
from hirem_spark.development.severity import Load
from hirem_spark.judgement.large_claims import Capping
from hirem_spark.methods.interface import ReservingMethod, StoredMethod

Method = TypeVar("Method", bound=ReservingMethod)
# By segment. They say how a book is capped, and what is added to its projection.
Loads = dict[str, Load]


def _grouped(
    methods: Sequence[Method], loads_of: Callable[[Method], Loads], first: Sequence[Loads] = ()
) -> Iterator[tuple[Loads, list[Method]]]:
    """Bring together the methods with the same loads. Those that come `first` may have none."""
    of_methods = [loads_of(method) for method in methods]
    distinct = list(first)
    for loads in of_methods:
        if loads not in distinct:
            distinct.append(loads)
    for loads in distinct:
        yield (
            loads,
            [method for method, own in zip(methods, of_methods, strict=True) if own == loads],
        )


@dataclass(frozen=True)
class CappedBooks:
    """The capped forms of a book, which is `whole` but for any index and exclusions."""

    whole: Records
    restatement: Restatement
    # The most that a future claim can cost the insurer.
    most: float
    _known: list[Capping] = field(default_factory=list, init=False)

    def _capping_at(self, caps: dict[str, Cap]) -> Capping:
        reached = {}
        for segment, severity in self.whole.book.severities.items():
            cap = caps.get(segment)
            if cap and (not cap.is_by_period or severity.peak > cap.threshold):
                reached[segment] = cap
        if all(known.caps != reached for known in self._known):
            self._known.append(Capping.at(self.whole, reached))
        return next(known for known in self._known if known.caps == reached)

    def _loads_at(self, caps: dict[str, Cap]) -> Loads:
        capping = self._capping_at(caps)
        return {segment: capping.load(segment, cap, self.most) for segment, cap in caps.items()}

    @property
    def _judged_caps(self) -> dict[str, Cap]:
        thresholds = self.restatement.thresholds
        return {segment: Cap(thresholds[segment], is_by_period=False) for segment in thresholds}

    @property
    def as_judged(self) -> Capping:
        """The claims as the judgement alone caps them."""
        return self._capping_at(self._judged_caps)

    @cached_property
    def judged_loads(self) -> Loads:
        return self._loads_at(self._judged_caps)

    @cached_property
    def _default_loads(self) -> Loads:
        """The judgement's threshold takes the place of a segment's default."""
        defaults = {
            segment: Cap(severity.threshold, is_by_period=True)
            for segment, severity in self.whole.book.severities.items()
            if severity.threshold
        }
        return self._loads_at(defaults | self._judged_caps)

    def loads_to_fit(self, method: ReservingMethod) -> Loads:
        return self._default_loads if method.caps_claims else self.judged_loads

    def _loads_to_project(self, method: ReservingMethod) -> Loads:
        """A fitted model keeps its own, so a claim's reserve does not depend on its company."""
        stored = method.fitted_on.loads if isinstance(method, StoredMethod) else {}
        return stored or self.judged_loads

    def capping(self, loads: Loads) -> Capping:
        caps = {segment: Cap(load.threshold, load.is_by_period) for segment, load in loads.items()}
        return self._capping_at(caps)

    def widest_capping(self, fitted: Sequence[ReservingMethod]) -> Capping:
        """Say how the claims are capped for the fitted method that caps the most segments."""
        cappings = [self.capping(self._loads_to_project(method)) for method in fitted]
        return max(cappings, key=lambda capping: len(capping.caps))

    def records(self, loads: Loads) -> Records:
        """Give the capped records, which tell a fit what it is to keep."""
        return self.capping(loads).capped.labelled(self.restatement, loads)

    def to_fit(self, methods: Sequence[Method]) -> Iterator[tuple[Records, list[Method]]]:
        """Give each form of the book, with the methods that are fitted on it."""
        for loads, group in _grouped(methods, self.loads_to_fit):
            yield self.records(loads), group

    def to_project(self, fitted: Sequence[Method]) -> Iterator[tuple[Records, list[Method]]]:
        """The judgement's own form comes first, even if no method is projected on it."""
        for loads, group in _grouped(fitted, self._loads_to_project, [self.judged_loads]):
            yield self.records(loads), group
