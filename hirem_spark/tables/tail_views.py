"""The table `tail_views`: each way of estimating a segment's tail, as a tail factor."""

import pandas as pd

from hirem_spark.judgement.after_fit import Developer
from hirem_spark.methods.interface import leading

_COLUMNS = {"segment": object, "view": object} | dict.fromkeys(
    ("tail_factor", "error", "weight"), float
)


def tail_views(developer: Developer) -> pd.DataFrame:
    """The factors are on the paid chain ladder, for the claims as the leading model has them."""
    basis = developer.basis
    rows = []
    for segment, rates in basis.books[basis.place_of(leading(basis.methods))].rates.items():
        tail = developer.textbook(segment).pattern("paid").estimated_tail - 1
        for view in rates.views:
            rows.append((segment, view.name, 1 + view.relative * tail, view.error, view.weight))
        rows.append((segment, "weighted", 1 + tail, rates.error, 1.0))
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
