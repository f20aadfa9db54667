"""The table `tail_views`: each way of estimating a segment's tail, as a tail factor."""

import pandas as pd

from hirem_spark.judgement.before_fit import Basis
from hirem_spark.methods.interface import leading
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.segment_book import SegmentBook
from hirem_spark.methods.triangle.standard import estimated_tail_factor

_COLUMNS = {"segment": object, "view": object} | dict.fromkeys(
    ("tail_factor", "error", "weight"), float
)


def tail_views(basis: Basis, scope: Scope) -> pd.DataFrame:
    """The factors are on the paid chain ladder, for the claims as the leading model has them."""
    projected = basis.books[basis.place_of(leading(basis.methods))]
    rows = []
    for segment, rates in projected.rates.items():
        tail = estimated_tail_factor(SegmentBook(segment, projected, scope), "paid") - 1
        for view in rates.views:
            rows.append((segment, view.name, 1 + view.relative * tail, view.error, view.weight))
        rows.append((segment, "weighted", 1 + tail, rates.error, 1.0))
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
