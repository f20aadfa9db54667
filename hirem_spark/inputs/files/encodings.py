"""The encoding of a text file that names none, as charset-normalizer finds it."""

import re
from collections.abc import Iterable
from contextlib import suppress
from math import inf
from typing import IO, NamedTuple

from charset_normalizer import from_bytes

from hirem_spark.errors import InputError
from hirem_spark.inputs.files.headers import TOP_LINES
from hirem_spark.inputs.values.raw import Done, ReaderFinding

# The sample of a file is its top, and then its first lines that are not plain ASCII, wherever
# those are. Their number is a judgement, which keeps the sample small.
ACCENTED_LINES = 10_000
_SCAN_BYTES = 2**20
# An export has too few words to choose among all the hundred that the library knows: it would read
# Übach as Chinese and, with Windows-1250 on offer, Genève as Genčve and a pound sign as Ł.
_UNICODE = ("utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be")
_CODE_PAGES = ("cp1252", "cp1251")
# In a code page, a line is valid UTF-8 only by chance. The share that rules chance out is a
# judgement.
_MOST_BY_CHANCE = 0.25


class Encoding(NamedTuple):
    """A codec's name, and the finding that tells the user of a code page that was not stated."""

    name: str
    done: Done = ()

    def error(self, error: UnicodeError, path: str) -> InputError:
        """The error for bytes that the encoding does not have, with a few words around them."""
        near = ""
        if isinstance(error, UnicodeDecodeError):
            words = error.object[max(error.start - 30, 0) : error.end + 10]
            near = f" near {words.decode('ascii', 'replace')!r}"
        return InputError(
            f"{path} is not {self.name.replace('_', '-')} text{near}: it is damaged, or has "
            "another encoding there. Set `encoding`, or save it again as 'CSV UTF-8'."
        )


def is_wide(lines: list[bytes]) -> bool:
    """Whether text is UTF-16 or UTF-32, which cannot be cut into lines before it is decoded."""
    return any(b"\0" in line for line in lines[:TOP_LINES])


def sample_lines(file: IO[bytes]) -> list[bytes]:
    """The lines that `find_encoding` needs, or the first bytes of a wide file."""
    block = file.read(_SCAN_BYTES)
    top = block.splitlines()[:TOP_LINES]
    if is_wide(top):
        return [block]
    accented: list[bytes] = []
    while block and len(accented) < ACCENTED_LINES:
        block += file.readline()
        if not block.isascii():
            accented += [line for line in block.splitlines() if not line.isascii()]
        block = file.read(_SCAN_BYTES)
    return top + accented[:ACCENTED_LINES]


def _refuse_damaged_utf8(accented: list[bytes], path: str) -> None:
    """One bad byte rules UTF-8 out, and a code page would garble every other accent."""
    in_utf8 = sum(line.decode(errors="ignore").encode() == line for line in accented)
    if in_utf8 > _MOST_BY_CHANCE * len(accented):
        try:
            b"\n".join(accented).decode()
        except UnicodeDecodeError as error:
            raise Encoding("utf_8").error(error, path) from None


def find_encoding(lines: list[bytes], path: str) -> Encoding:
    """The encoding of a file with this sample."""
    # The top of the file is among its accented lines too.
    lines = list(dict.fromkeys(lines))
    wide = is_wide(lines)
    accented = [] if wide else [line for line in lines if not line.isascii()]
    _refuse_damaged_utf8(accented, path)
    candidates = _UNICODE if wide else ("utf_8", *_CODE_PAGES)
    matches = from_bytes(
        b"\n".join(lines), cp_isolation=list(candidates), threshold=inf, preemptive_behaviour=False
    )
    if not matches:
        raise InputError(
            f"{path} is not a CSV, xlsx or Parquet file in a known encoding. "
            "Set `encoding`, or save it as one of those."
        )
    by_name = {name: match for match in matches for name in match.could_be_from_charset}
    if "utf_8" in by_name and not wide:
        return Encoding("utf_8")
    # The best by the library's own order. Of equal ones, the most common comes first.
    name = min((name for name in candidates if name in by_name), key=by_name.__getitem__)
    if not accented:
        return Encoding(name)
    word = re.search(r"\w*[^\x00-\x7f]+\w*", accented[0].decode(name))
    assert word is not None
    return Encoding(name, (ReaderFinding("code_page", 1, f"{path}: {name}, as in {word[0]!r}"),))


def refuse_two_readings(column: str, labels: Iterable[str]) -> None:
    """Stop if two labels are the same bytes, from files that were read in different code pages."""
    by_bytes: dict[bytes, str] = {}
    for label in sorted(label for label in labels if not label.isascii()):
        for code_page in _CODE_PAGES:
            with suppress(UnicodeEncodeError):
                other = by_bytes.setdefault(label.encode(code_page), label)
                if other != label:
                    raise InputError(
                        f"'{other}' and '{label}' in '{column}' are one name, read in two code "
                        "pages. Set `encoding` beside the source's `path`."
                    )
