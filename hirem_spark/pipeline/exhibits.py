"""The tables by accident year that a review starts from, and the one-year view."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hirem_spark.development.portfolio import Records
from hirem_spark.development.unreported.occurrences import Occurrences
from hirem_spark.errors import Note
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.methods.triangle import exhibits as triangle_exhibits
from hirem_spark.results.by_year import YearSplit
from hirem_spark.results.correlation import Correlated
from hirem_spark.results.estimates import Estimate, Normal, Simulated, Variance
from hirem_spark.results.one_year import one_year
from hirem_spark.results.outstanding import with_outstanding
from hirem_spark.results.projection import OUTSTANDING, Projection
from hirem_spark.results.rows import LEVELS, MOST_PATHS_KEPT, Row, SegmentRows, rows_of
from hirem_spark.results.scope import Scope
from hirem_spark.results.tables import Layout, table_of
from hirem_spark.results.tail_basis import whole_tail
from hirem_spark.results.ultimates import ultimates
from hirem_spark.results.whole_book import as_they_are

NAMES = ("ultimates", *triangle_exhibits.NAMES, "one_year")
_BY_YEAR = Layout({"accident_year": int}, ["reported", "unreported"])


def _result_from(row: Row) -> Estimate:
    if row["paths"]:
        return Simulated(0.0, np.array(row["paths"]))
    return Normal(0.0, Variance(row["sd"] ** 2, 0.0))


def _without_tail(projection: Projection, result: Estimate, scope: Scope) -> Iterator[Note]:
    """For a one-year view that is by formula."""
    if isinstance(result, Normal) and projection.later:
        tail = whole_tail(projection, scope)
        if tail.sd > result.sd:
            said = (
                f"Its one-year view leaves out the tail, whose standard error of {tail.sd:,.0f} is "
                f"more than that view's {result.sd:,.0f}."
            )
            yield Note(
                said, "finding", projection.segment, projection.model, code="one_year_without_tail"
            )


@dataclass(frozen=True)
class Exhibits:
    """What the tasks need to know of each segment, to add their rows."""

    scope: Scope
    splits: Mapping[str, YearSplit]
    paid_by_year: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, records: Records, occurrences: Occurrences | None, scope: Scope) -> "Exhibits":
        splits = {name: YearSplit.of(records, occurrences, name) for name in records.triangles}
        return cls(
            scope, splits, {name: one.paid_by_year for name, one in records.accidents.items()}
        )

    def _one_year(self, projection: Projection) -> Estimate:
        if projection.one_year is not None:
            return projection.one_year
        segment = projection.segment
        whole = with_outstanding(projection, self.scope)
        return one_year(whole, self.splits[segment], self.paid_by_year[segment], self.scope)

    def with_one_year(
        self, adjusted: Sequence[Projection], projected: Sequence[Projection]
    ) -> list[Projection]:
        """It is that of the method's own projection, and grows as a judgement widens the range."""
        own = {(one.model, one.segment): one for one in projected}
        done = []
        for projection in adjusted:
            if projection.segment in self.splits:
                before = own[projection.model, projection.segment]
                sds = [
                    with_outstanding(one, self.scope).quantities[OUTSTANDING].total.sd
                    for one in (before, projection)
                ]
                result = self._one_year(before).times(sds[1] / sds[0] if sds[0] > 0 else 1.0)
                projection = replace(projection, one_year=result)
            done.append(projection)
        return done

    def rows_of(self, projection: Projection) -> SegmentRows:
        """All that the tables say of it. The whole book's exhibits are added up later."""
        projection = with_outstanding(projection, self.scope)
        rows = rows_of(self.scope, projection)
        if split := self.splits.get(projection.segment):
            reserves = split.reserves(projection.quantities, OUTSTANDING)
            for year in reversed(range(split.years)):
                parts = {name: float(values[year]) for name, values in vars(reserves).items()}
                rows.add("by_year", accident_year=year, **parts)
            result = self._one_year(projection)
            rows.add("one_year", sd=result.sd, paths=result.sample()[:MOST_PATHS_KEPT].tolist())
            rows.notes += _without_tail(projection, result, self.scope)
        return rows

    def _one_year_table(
        self, segments: Sequence[SegmentRows], correlation: np.ndarray | None
    ) -> pd.DataFrame:
        results: dict[str, dict[str, Estimate]] = {}
        for rows in segments:
            for row in rows.tables.get("one_year", ()):
                results.setdefault(rows.model, {})[rows.segment] = _result_from(row)

        table = []
        for rows in segments:
            own = {segment: results[rows.model][segment] for segment in self.splits}
            if rows.segment in own:
                result = own[rows.segment]
            elif correlation is None:
                result = as_they_are(own)
            else:
                add = Correlated.of(own, correlation, self.scope.settings.seed)
                result = add(own)
            (worst,) = result.quantiles([LEVELS["q995"]])
            table.append(
                {"segment": rows.segment, "model": rows.model, "sd": result.sd, "q995": worst}
            )
        return pd.DataFrame(table)

    def tables(
        self, book: JudgedBook, segments: Sequence[SegmentRows], correlation: np.ndarray | None
    ) -> dict[str, pd.DataFrame]:
        """From the rows of every projection, in their order."""
        reserves = table_of("by_year", segments, _BY_YEAR)
        return {
            "ultimates": ultimates(book.given, self.splits, reserves),
            **triangle_exhibits.accident_tables(book.given, book.to_project),
            "one_year": self._one_year_table(segments, correlation),
        }
