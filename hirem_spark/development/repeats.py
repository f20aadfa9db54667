"""Several rows for one claim, or for one claim and day, where one was expected."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.frames import column, ends_of_runs, group_codes, starts_of_runs
from hirem_spark.inputs.columns import COVARIATE, FILE, LABEL, ROW


@dataclass(frozen=True)
class Repeats:
    """How the rows of a frame share their keys. Groups are numbered in the keys' order."""

    # Per row: its group.
    group: np.ndarray
    # Per group: the row that stands for it.
    chosen: np.ndarray
    # Per row: whether an identical row is counted in its place.
    is_copy: np.ndarray
    # Per row: whether it is no copy, and differs from its group's chosen row.
    differs: np.ndarray

    @classmethod
    def find(cls, frame: pd.DataFrame, keys: Sequence[str], treatment: str) -> "Repeats":
        """Group the rows by their keys. The treatment of `conflicting_claims` chooses a row."""
        rows = len(frame)
        key_columns = [column(frame, name) for name in keys]
        group, member = group_codes(key_columns, rows)
        if len(member) == rows:
            return cls(group, member, is_copy=np.zeros(rows, bool), differs=np.zeros(rows, bool))

        # Identical rows are the same version.
        value_columns = [column(frame, name) for name in _values(frame)]
        version, _ = group_codes(value_columns, rows)
        if treatment == "sum":
            # A sum does not depend on the order of the files' rows, so nothing else may.
            order = np.lexsort((version, group))
        else:
            file = column(frame, FILE).codes
            order = np.lexsort((version, frame[ROW].to_numpy(), file, group))
        marks_of_chosen = ends_of_runs if treatment == "keep_last" else starts_of_runs
        chosen = order[marks_of_chosen(group[order])]

        # Each version is counted once: as the chosen row if it has that, and else as its first.
        _, first_in_order = np.unique(version[order], return_index=True)
        counted = order[first_in_order]
        counted[version[chosen]] = chosen
        is_copy = np.ones(rows, bool)
        is_copy[counted] = False
        chosen_version = version[chosen][group]
        differs = ~is_copy & (version != chosen_version)
        return cls(group, chosen, is_copy, differs)

    def one_row_each(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Each group's chosen row."""
        columns = {name: column(frame, name)[self.chosen] for name in frame.columns}
        return pd.DataFrame(columns, copy=False)

    def add_up(self, values: pd.Series) -> np.ndarray:
        """Each group's sum, taken from small to large so that the rows' order cannot change it."""
        amounts = values.to_numpy()
        order = np.argsort(amounts)
        return np.bincount(self.group[order], amounts[order], len(self.chosen))

    def earliest(self, days: pd.Series) -> np.ndarray:
        """Each group's first day."""
        return days.groupby(self.group).min().to_numpy()

    def latest(self, days: pd.Series) -> np.ndarray:
        """Each group's last day."""
        return days.groupby(self.group).max().to_numpy()

    def difference(self, frame: pd.DataFrame, row: int) -> str:
        """The first column in which the row differs from the chosen one."""
        chosen = self.chosen[self.group[row]]
        pair = frame.iloc[[row, chosen]]
        differing = [name for name in _values(frame) if pair[name].nunique(dropna=False) > 1]
        name = differing[0]
        if name == "included":
            return "a column of input.filter"
        return name.removeprefix(COVARIATE).removeprefix(LABEL)


def _values(frame: pd.DataFrame) -> list[str]:
    """The columns that say something about the claim, and not where the row came from."""
    return [name for name in frame.columns if name not in (FILE, ROW)]
