"""What a judgement asks of the fits on a book, in the book's own numbers."""

from dataclasses import dataclass, field, replace

import numpy as np

# Columns of the records under exclusions: whether the claim is left out, and whether the record is.
CLAIM_LEFT_OUT = "(claim left out)"
LEFT_OUT = "(left out)"


@dataclass(frozen=True)
class LeftOut:
    """A segment's excluded periods. The origins are those of a triangle that was given."""

    origins: frozenset[int] = frozenset()
    calendar_periods: frozenset[int] = frozenset()

    def cells(self, shape: tuple[int, ...]) -> np.ndarray:
        """Marks them in a triangle [origin, dev]."""
        row, column = np.indices(shape)
        in_origins = np.isin(row + 1, list(self.origins))
        return np.asarray(in_origins | np.isin(row + column + 1, list(self.calendar_periods)))


@dataclass(frozen=True)
class FactorChoices:
    """For one triangle. A link is known by its origin and the period that it leads from."""

    is_simple: bool = False
    last: int | None = None
    left_out: frozenset[tuple[int, int]] = frozenset()
    given: dict[int, float] = field(default_factory=dict)
    tail_factor: float | None = None

    def within(self, observed: int) -> "FactorChoices":
        """Without the factors that lead beyond a young segment's periods."""
        return replace(self, given={dev: one for dev, one in self.given.items() if dev < observed})

    @property
    def for_other_origins(self) -> "FactorChoices":
        """What also holds for a triangle whose origins are not those that were named."""
        return FactorChoices(self.is_simple, self.last, tail_factor=self.tail_factor)


@dataclass(frozen=True)
class Restatement:
    """How a book's amounts differ from those of the input. A model that is fitted keeps it."""

    # By segment: the most of a claim's cost that the book holds.
    thresholds: dict[str, float] = field(default_factory=dict)
    # The segments that are restated by an index, and the date or period of their prices.
    indexed: list[str] = field(default_factory=list)
    prices_at: str | int | None = None

    def __bool__(self) -> bool:
        return bool(self.thresholds or self.indexed)
