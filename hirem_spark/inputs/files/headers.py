"""Finding the header among title rows, and the wanted columns in it, however they are spelt."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hirem_spark.errors import InputError

# A judgement, which guards against a file whose rows have all ended up on one line.
MAX_COLUMNS = 5000
# How many rows are searched for the header: a judgement, well above any report's titles.
TITLE_ROWS = 50
# The lines of a text file that hold them. A row may take more than one.
TOP_LINES = 2 * TITLE_ROWS
# The first column is read as well, since a totals row has its label there.
FIRST_COLUMN = "(first column)"
_DATE_OR_AMOUNT = r"^\W*\d+[-/.,]\d"


def plain(name: str) -> str:
    """The name in lower case, without spaces, underscores and hyphens."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\-]+", "", folded)


def positions(name: str, header: Sequence[str]) -> list[int]:
    """Where the header has the name: as it is spelt or, failing that, in any spelling."""
    exact = [position for position, found in enumerate(header) if found == name]
    if exact:
        return exact
    wanted = plain(name)
    return [position for position, found in enumerate(header) if plain(found) == wanted]


def _is_data(row: Sequence[str]) -> bool:
    return any(re.search(_DATE_OR_AMOUNT, cell) for cell in row)


@dataclass(frozen=True, order=True)
class HeaderScore:
    """How much a row looks like the header. Wanted names decide, and words break a tie."""

    wanted_names: int = 0
    # The cells that start with a letter.
    words: int = 0


class Wanted(NamedTuple):
    """What a reader is to look for."""

    names: Sequence[str]
    # From a header and the file's name to each wanted column's position. A missing one stops it.
    choose: Callable[[Sequence[str], str], dict[str, int]]

    def score(self, row: Sequence[str]) -> HeaderScore:
        """How much the row looks like the header."""
        filled = [cell.strip() for cell in row if cell.strip()]
        known = set(map(plain, self.names)) & set(map(plain, filled))
        words = sum(cell[0].isalpha() for cell in filled)
        return HeaderScore(len(known), words)

    def best_score(self, rows: Sequence[Sequence[str]]) -> HeaderScore:
        """The score of the row that looks most like the header."""
        return max(map(self.score, rows), default=HeaderScore())

    def find_header(self, rows: Sequence[Sequence[str]], origin: str) -> int:
        """The position of the header among a file's first rows."""
        if all(_is_blank(row) for row in rows):
            raise InputError(f"{origin} has no header. Start the file with the column names.")
        scores = [self.score(row) for row in rows]
        best = scores.index(max(scores))
        if not scores[best].wanted_names and _is_data(rows[best]):
            best = _header_above(rows, best)
        width = len(rows[best])
        if width > MAX_COLUMNS:
            raise InputError(
                f"{origin} has {width:,} columns; the limit is {MAX_COLUMNS:,}. Export fewer."
            )
        return best


def _is_blank(row: Sequence[str]) -> bool:
    return not any(cell.strip() for cell in row)


def _header_above(rows: Sequence[Sequence[str]], data_row: int) -> int:
    """The first full row above a row of data that is not data itself, or else that row.

    Names such as 1, 2, 3 have fewer words than the rows below them.
    """
    for number, row in enumerate(rows[:data_row]):
        filled = [cell for cell in row if cell]
        if len(filled) >= len(rows[data_row]) and not _is_data(row):
            return number
    return data_row


def _every_column(header: Sequence[str], origin: str) -> dict[str, int]:
    return {name: header.index(name) for name in header if name}


def everything(likely: Sequence[str] = ()) -> Wanted:
    """Asks a reader for every column that has a name. `likely` names help to find the header."""
    return Wanted(likely, _every_column)
