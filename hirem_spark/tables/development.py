"""The tables behind the development exhibit: `year_triangles` and `development_factors`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hirem_spark.development.book import Book
from hirem_spark.judgement.after_fit import Developer
from hirem_spark.judgement.textbook import Textbook
from hirem_spark.tables.triangles import measures_of


def _cells(book: Book) -> Iterator[pd.DataFrame]:
    first_year = book.accident_years.name(book.years - 1)
    for segment, triangles in book.year_triangles.items():
        begun = book.accidents[segment].years_begun if segment in book.accidents else book.years
        for measure in measures_of(triangles.run_off):
            values = triangles.run_off.triangle(measure)
            row, column = np.nonzero(~np.isnan(values))
            cells = {
                "segment": segment,
                "measure": measure,
                "accident_year": first_year + row,
                "age": triangles.ages[column],
                "value": values[row, column],
                "averaged": row >= triangles.early_years,
            }
            yield pd.DataFrame(cells)[row >= book.years - begun]


def _factors(textbook: Textbook) -> Iterator[pd.DataFrame]:
    for measure in textbook.measures:
        pattern = textbook.pattern(measure)
        selected = np.append(pattern.selected, pattern.tail)
        factors = {
            "segment": textbook.segment,
            "measure": measure,
            "age": textbook.triangles.ages,
            "estimated": np.append(pattern.estimated, pattern.estimated_tail),
            "selected": selected,
            "cumulative": np.cumprod(selected[::-1])[::-1],
        }
        yield pd.DataFrame(factors)


def development_tables(developer: Developer) -> dict[str, pd.DataFrame]:
    """Factors are selected by segment, so a book of several has none of its own."""
    given = developer.basis.given
    factors = [rows for name in given.segments for rows in _factors(developer.textbook(name))]
    return {
        "year_triangles": pd.concat(_cells(given), ignore_index=True),
        "development_factors": pd.concat(factors, ignore_index=True),
    }
