"""The error that users can act on, and the notes that a run leaves for them."""

import difflib
from collections.abc import Iterable
from enum import StrEnum, auto
from typing import NamedTuple

import pandas as pd

from hirem_spark.credentials import without_credentials

# The most words that a message lists: a judgement, to keep it to a few lines.
_MOST_LISTED = 40
# How much of an error is kept. A lost task's is mostly a Java stack.
_ERROR_CHARACTERS = 2000
_LOST_TASK_CHARACTERS = 500


class InputError(ValueError):
    """The data or the configuration is at fault. The message names the cause and the remedy.

    Parameters
    ----------
    message
        What is wrong, and what to do. Passwords in it are masked.

    Examples
    --------
    >>> try:
    ...     hs.reserve({"period": "week"})
    ... except hs.InputError as error:
    ...     print(error)
    """

    def __init__(self, message: str) -> None:
        super().__init__(without_credentials(message))


class Failure(NamedTuple):
    """An error as text, in which form it comes back from a task."""

    message: str
    is_input_error: bool = False

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        if isinstance(error, InputError):
            return cls(str(error), is_input_error=True)
        return cls(f"{type(error).__name__}: {error}"[:_ERROR_CHARACTERS])

    @classmethod
    def of_lost_task(cls, error: Exception) -> "Failure":
        """For a worker that died, as when it runs out of memory."""
        return cls(f"its task was lost: {str(error)[:_LOST_TASK_CHARACTERS]}")

    def as_error(self) -> Exception:
        return InputError(self.message) if self.is_input_error else RuntimeError(self.message)


class About(StrEnum):
    """The part of the reserve that a note is about."""

    RESERVE = auto()
    UNREPORTED = auto()
    NEWEST_YEAR = auto()


class Note(NamedTuple):
    """Something a run did or found.

    Its level is `warning`, `finding` (which is shown too) or `info` (for the record).
    """

    message: str
    level: str = "info"
    segment: str = "all"
    model: str = ""
    layer: str = ""
    # The money that it is about or, until that is projected, one of `About`.
    amount: float | None = None
    about: str = ""
    # A stable name for its kind. Notes that earlier releases stored have none.
    code: str = ""


def on_the_reserve(notes: Iterable[Note]) -> list[Note]:
    """For notes that put all of a reserve in doubt."""
    return [note._replace(about=About.RESERVE) for note in notes]


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them."""
    words = list(known)
    lower_case = [one.lower() for one in words]
    nearest = difflib.get_close_matches(word.lower(), lower_case, n=1)
    if nearest:
        as_spelt = words[lower_case.index(nearest[0])]
        return f"Did you mean '{as_spelt}'?"
    listed = ", ".join(words[:_MOST_LISTED])
    if len(words) > _MOST_LISTED:
        listed += ", ..."
    return f"Choose from: {listed}."


def notes_table(notes: Iterable[Note]) -> pd.DataFrame:
    """The table `notes`, with each note once."""
    distinct = list(dict.fromkeys(notes))
    table = pd.DataFrame(distinct, columns=Note._fields, dtype=object)
    columns = ["segment", "model", "layer", "level", "code", "message", "amount"]
    return table[columns].astype({"amount": float})
