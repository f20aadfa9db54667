"""A model's sums over the claims of a segment: their way between tasks, and their projection."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.estimates import Noise
from hirem_spark.flows import Flows, cells_of
from hirem_spark.frames import sum_by
from hirem_spark.methods.hierarchical.simulation.path_sums import (
    BY_YEAR,
    WITH_PATHS,
    Sum,
    source_by_origin,
    source_by_year,
)
from hirem_spark.methods.hierarchical.simulation.routes import Route
from hirem_spark.methods.scope import Scope

_CELL = ["kind", "origin", "year", "period"]


def to_rows(sources: Mapping[int, np.ndarray], path_numbers: np.ndarray) -> pd.DataFrame:
    """One task's share of each source, with a row for every outcome that is not zero."""
    values = np.reshape(list(sources.values()), (len(sources), len(path_numbers)))
    row, path = np.nonzero(values)
    columns = {
        "source": np.array(list(sources), np.int64)[row],
        "path": path_numbers.astype(np.int32)[path],
        "value": values[row, path],
    }
    return pd.DataFrame(columns)


@dataclass(frozen=True)
class SegmentSums:
    """Every sum of one model and segment, over all buckets and paths."""

    cells: pd.DataFrame
    # As `to_rows` gives them.
    outcomes: pd.DataFrame
    route: Route
    scope: Scope

    @classmethod
    def add_up(
        cls, frames: Mapping[str, pd.DataFrame], route: Route, scope: Scope
    ) -> "SegmentSums":
        return cls(sum_by(frames["cells"], _CELL, ["value"]), frames["outcomes"], route, scope)

    def mean(self, *kinds: Sum) -> float:
        return float(self.cells["value"][self.cells["kind"].isin(kinds)].sum())

    def _outcomes_of(self, sources: np.ndarray) -> np.ndarray:
        """[source, path], for sources in ascending order."""
        paths = self.scope.settings.paths
        row = pd.Index(sources).get_indexer(self.outcomes["source"])
        is_wanted = row >= 0
        place = row[is_wanted] * paths + self.outcomes["path"].to_numpy()[is_wanted]
        values = self.outcomes["value"].to_numpy()[is_wanted]
        # There is always one source, so that cells without a range can be added.
        return (
            np.bincount(place, values, max(len(sources), 1) * paths)
            .reshape(-1, paths)
            .astype(float)
        )

    def flows(self, kind: Sum) -> Flows:
        """The cells of one kind, with their paths."""
        rows = self.cells[self.cells["kind"] == kind]
        origin, year, period, value = (rows[name].to_numpy() for name in (*_CELL[1:], "value"))
        cells = cells_of(value, origin, period, self.scope.calendar.periods, year=year)
        if kind not in WITH_PATHS or not self.scope.with_range:
            return Flows(cells)

        is_known = (period == 1) & (kind is Sum.OPEN_CLAIMS)
        known = Flows(cells[is_known])
        cells = cells[~is_known]
        by_origin = source_by_origin(kind, cells["origin"])
        by_year = by_origin
        if kind in BY_YEAR:
            by_year = source_by_year(kind, ~cells["is_reported"], cells["year"], cells["period"])
        sources, places = np.unique(np.append(by_year, by_origin), return_inverse=True)
        outcomes = self._outcomes_of(sources)
        first, second = np.split(places, 2)
        if by_year is by_origin:
            # Each margin needs rows of its own.
            second = first + len(outcomes)
            outcomes = np.vstack([outcomes, outcomes])
        noise = Noise.PAIRED if self.scope.settings.parameter_uncertainty else Noise.PROCESS_ONLY
        is_sampled = not self.route.is_exact(kind)
        return Flows.drawn(cells, (first, second), outcomes, noise, is_sampled).plus(known)
