"""Giving each segment, level and status one spelling throughout the input."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from hirem_spark.frames import column, is_text
from hirem_spark.inputs.columns import COVARIATE, LABEL
from hirem_spark.inputs.findings import Findings
from hirem_spark.inputs.labels import label_key

# Per column, the first day or period on which each spelling is used.
FirstUses = dict[str, dict[str, int]]
# Per column, the one spelling of each label.
Spellings = dict[str, list[str]]


def _labelled_columns(frame: pd.DataFrame) -> dict[str, str]:
    """The user's name of each column of a parsed frame that holds labels."""
    names = {}
    for name in frame.columns:
        is_label = name == "status" or name.startswith((COVARIATE, LABEL))
        if is_label and is_text(frame[name]):
            names[name] = name.removeprefix(COVARIATE).removeprefix(LABEL)
    return names


def first_uses(frame: pd.DataFrame, days: np.ndarray, shown: Sequence[str]) -> FirstUses:
    """When a chunk first uses each spelling, in the columns whose values are `shown`."""
    uses = {}
    for name, own_name in _labelled_columns(frame).items():
        if own_name in shown:
            labels = column(frame, name)
            first = pd.Series(days).groupby(labels.codes).min().drop(-1, errors="ignore")
            spellings = labels.categories[first.index.to_numpy(int)]
            uses[own_name] = dict(zip(spellings, first.tolist(), strict=True))
    return uses


def _precedence(use: tuple[str, int]) -> tuple[int, bool, bool, int, str]:
    """The earliest comes first, and of one day's the plainest."""
    spelling, day = use
    return day, not spelling.isascii(), not spelling.istitle(), len(spelling), spelling


def _in_order_of_use(chunks: Iterable[FirstUses]) -> dict[str, list[str]]:
    uses: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for chunk in chunks:
        for name, days in chunk.items():
            uses[name] += days.items()
    in_order = {}
    for name in sorted(uses):
        spellings = [spelling for spelling, _ in sorted(uses[name], key=_precedence)]
        in_order[name] = list(dict.fromkeys(spellings))
    return in_order


def _by_key(spellings: Sequence[str]) -> dict[str, str]:
    """The first of the spellings that has each key."""
    return {label_key(spelling): spelling for spelling in reversed(spellings)}


def choose_spellings(chunks: Iterable[FirstUses], known: Spellings) -> Spellings:
    """Spell each label as it is `known` from a fit, or else as it was first used.

    Later claims cannot change that, so the next run has the segments and levels of this one.
    """
    chosen = {}
    for name, spellings in _in_order_of_use(chunks).items():
        chosen[name] = sorted(_by_key([*known.get(name, ()), *spellings]).values())
    return chosen


def report_spellings(chunks: Iterable[FirstUses], findings: Findings) -> None:
    """Report each spelling that is read as another."""
    for name, spellings in _in_order_of_use(chunks).items():
        first = _by_key(spellings)
        for spelling in spellings:
            shown = first[label_key(spelling)]
            if shown != spelling:
                findings.add("spellings", 1, examples=[f"{name}: '{spelling}' is '{shown}'"])


def respelt(frame: pd.DataFrame, spellings: Spellings) -> pd.DataFrame:
    """A parsed frame in these spellings. A label that is never shown is spelt as its key."""
    changed = {}
    for name, own_name in _labelled_columns(frame).items():
        labels = column(frame, name)
        shown = _by_key(spellings.get(own_name, ()))
        levels = [shown.get(key, key) for key in map(label_key, labels.categories)]
        if levels != list(labels.categories):
            distinct = pd.Categorical(pd.Index(levels, dtype=object))
            changed[name] = distinct.take(labels.codes, allow_fill=True)
    return frame.assign(**changed) if changed else frame
