"""Finding the status in loss runs. After a value that means closed, little more is paid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hirem_spark.inputs.proposal.draft import Setting, quoted
from hirem_spark.inputs.proposal.fields import Field
from hirem_spark.inputs.proposal.names import suggests
from hirem_spark.inputs.proposal.timeline import Timeline
from hirem_spark.inputs.steps import HALF_A_CENT

# Claims systems have a handful of statuses.
MOST_STATUSES = 20
# How often money moves after a status, as a share of that for the liveliest one. In between, the
# values do not say.
_QUIET = 1 / 3
_LIVELY = 1 / 2
# With fewer rows than this, a rate of one in two could show none.
_ENOUGH_ROWS = 8


@dataclass(frozen=True)
class Status:
    """A column, with each of its values as closed, open or neither."""

    field: Field
    closed: list[str]
    unsure: list[str]
    # How much of the variance in whether money moves the column explains.
    explained: float

    def settings(self) -> dict[str, Setting]:
        others = [level for level in self.field.levels if level not in self.closed]
        if self.unsure or not self.closed:
            hint = f" Little is paid after {quoted(self.closed)}." if self.closed else ""
            question = (
                f"Which of {quoted(self.field.levels)} in {self.field} mean closed? "
                f"The rest are open.{hint}"
            )
            return {"closed": Setting(self.closed or others[:1], question=question)}
        check = (
            ""
            if all(map(meaning_of_word, self.field.levels))
            else "little or nothing is paid after these."
        )
        return {"closed": Setting(self.closed, check=check), "open": Setting(others)}

    def is_closed(self) -> np.ndarray:
        """Per row."""
        return np.asarray(self.field.text.isin(self.closed))


def meaning_of_word(level: str) -> str | None:
    """What a status sounds like: closed, open, or None for neither."""
    if suggests(level, "closed"):
        return "closed"
    return "open" if suggests(level, "open") else None


def _money_moves_next(timeline: Timeline, money: Sequence[Field]) -> np.ndarray:
    """Per step: whether an amount changes by the claim's next step."""
    moves = np.zeros(len(timeline.claim), bool)
    for field in money:
        amounts = timeline.amounts(field.numbers)
        following = np.roll(amounts, -1)
        # A movement is a change in itself.
        is_movement = timeline.steps(field.numbers).are_movements and len(money) == 1
        moves |= np.abs(following if is_movement else following - amounts) > HALF_A_CENT
    return moves & ~timeline.is_last


def _meaning(level: str, rows: int, relative_rate: float) -> str | None:
    """By the values where they are clear. A word that they contradict is left for the user."""
    by_word = meaning_of_word(level)
    if rows < _ENOUGH_ROWS:
        return by_word or {"c": "closed", "o": "open"}.get(level.lower())
    if relative_rate <= _QUIET:
        return None if by_word == "open" else "closed"
    if relative_rate >= _LIVELY:
        return None if by_word == "closed" and relative_rate == 1 else by_word or "open"
    return by_word


def _judge(timeline: Timeline, field: Field, moves: np.ndarray) -> Status:
    codes = timeline.at_steps(field.text.codes)
    # Nothing can follow the last valuation.
    judged = (codes >= 0) & (timeline.day < timeline.day.max())
    rows = np.bincount(codes[judged], minlength=field.distinct)
    rates = np.bincount(codes[judged], moves[judged], field.distinct) / np.maximum(rows, 1)
    liveliest = rates[rows >= min(_ENOUGH_ROWS, rows.max())].max() or 1
    meanings = {
        level: _meaning(level, count, rate / liveliest)
        for level, count, rate in zip(field.levels, rows, rates, strict=True)
    }
    overall = moves[judged].mean() if judged.any() else 0
    return Status(
        field=field,
        closed=[level for level, meaning in meanings.items() if meaning == "closed"],
        unsure=[level for level, meaning in meanings.items() if meaning is None],
        explained=float((rows * (rates - overall) ** 2).sum()),
    )


def is_called_a_status(field: Field) -> bool:
    """By its name, or the words in it."""
    return any(map(meaning_of_word, field.levels)) or field.suggests("status")


def find_status(timeline: Timeline, money: Sequence[Field]) -> Status | None:
    """The column that changes over a claim's life and best foretells whether more is paid."""
    rows = timeline.rows
    candidates = [
        field for field in rows.others if 1 < field.distinct <= MOST_STATUSES and field not in money
    ]
    candidates = [field for field in candidates if _changes_over_time(timeline, field)]
    moves = _money_moves_next(timeline, money)
    judged = [_judge(timeline, field, moves) for field in candidates]
    judged = [status for status in judged if status.closed or is_called_a_status(status.field)]
    if not judged:
        return None
    best = max(status.explained for status in judged)
    # A count of valuations foretells a little too, and so may the kind of claim.
    close = [status for status in judged if status.explained >= best / 2]
    return max(close, key=lambda status: (is_called_a_status(status.field), status.explained))


def _changes_over_time(timeline: Timeline, field: Field) -> bool:
    codes = timeline.amounts(field.text.codes.astype(float), "max")
    return bool(((np.diff(codes) != 0) & ~timeline.is_last[:-1]).any())
