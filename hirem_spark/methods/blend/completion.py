"""What a member borrows from the hierarchical one: the tail and the accident years."""

from collections.abc import Mapping

import numpy as np

from hirem_spark.methods.blend.views import By, View
from hirem_spark.results.estimates import Simulated
from hirem_spark.results.later import LaterPayments
from hirem_spark.results.projection import Projection


def tail_of(donor: Projection, observed: int, periods: int) -> View:
    """The donor's payments on reported claims after the `observed` development periods."""
    reported = View.of(donor, "rbns")
    if "tail" not in donor.quantities:
        return View(reported.nothing)
    by_origin = View.of(donor, "tail").along(By.ORIGIN)
    by_origin = {origin: one for origin, one in by_origin.items() if origin <= periods}
    whole = reported.sum(by_origin.values())
    cells = {cell: value for cell, value in reported.cells.items() if cell.dev > observed}

    # Its paths are known by origin alone, so each is paid out as the estimate is.
    shares: dict[int, float] = {}
    expected = sum(cells.values())
    for cell, value in cells.items() if expected else ():
        period = cell.rep_period + cell.dev - 1 - periods
        shares[period] = shares.get(period, 0.0) + value / expected
    by_period = {period: whole.times(share) for period, share in shares.items()}
    tail = View(reported.nothing, cells=cells)
    return tail.with_figures(By.ORIGIN, by_origin).with_figures(By.FUTURE_PERIOD, by_period)


def weighted_later(
    members: Mapping[str, Projection], weights: Mapping[str, float]
) -> dict[str, list[LaterPayments]]:
    """The members' own later payments, with their disagreement added to the error of each."""
    later = {}
    for quantity in next(iter(members.values())).later:
        parts = {name: members[name].later[quantity] for name in weights}
        totals = np.array([sum(one.expected.sum() for one in own) for own in parts.values()])
        shares = np.array(list(weights.values()))
        mean = shares @ totals
        spread = shares @ (totals - mean) ** 2 / mean**2 if mean else 0.0
        later[quantity] = [
            one.as_share(weights[name], float(np.log1p(spread)))
            for name, own in parts.items()
            for one in own
        ]
    return later


def _by_accident_year(view: View, shares: np.ndarray) -> dict[int, Simulated]:
    by_origin = view.along(By.ORIGIN)
    by_year = {}
    for year, of_origins in enumerate(shares.T):
        rows = np.flatnonzero(of_origins).tolist()
        by_year[year] = view.sum(by_origin[row + 1].times(of_origins[row]) for row in rows)
    return by_year


def with_accident_years(view: View, donor: View, shares: np.ndarray) -> View:
    """`shares` [reporting period, years back] says how each period's open claims fall into them.

    Claims that were reported late may cost more or less than the others, which the donor knows.
    """
    by_count = _by_accident_year(view, shares)
    donor_by_count = _by_accident_year(donor, shares)
    scale = view.total.mean / donor.total.mean if donor.total.mean else 0.0
    by_year = {}
    for year, own in donor.along(By.ACCIDENT_YEAR).items():
        moved = scale * (own.mean - donor_by_count[year].mean)
        by_year[year] = by_count[year] + Simulated(moved, view.nothing.paths + moved)
    return view.with_figures(By.ACCIDENT_YEAR, by_year)
