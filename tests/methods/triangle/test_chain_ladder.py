import numpy as np
import pandas as pd
import pytest
from books import LOCAL, figure, long_triangle, square, tiny, upper
from closed_forms import mack

import hirem_spark as hs

NAN = np.nan


def test_open_claims_use_the_extra_diagonal():
    settled = {2018: [2018] * 2 + [2019] * 4 + [None] * 4, 2019: [2020] * 2 + [None] * 2, 2020: [2020] + [None] * 6}
    claims = [
        (f"{year}-{n}", f"{year}-01-01", end and f"{end}-06-01")
        for year, ends in settled.items()
        for n, end in enumerate(ends)
    ]
    results = hs.reserve(
        LOCAL | {"evaluation_date": "2020-12-31", "input": {"as_of": "2020-12-31"}, "models": "chain_ladder"},
        **tiny(claims, [("2018-0", "2018-06-01", 5)]),
    )
    # Of the 8 + 4 claims open at the start of dev 2, 4 + 2 start dev 3; 2020 has 6 at the start of dev 2.
    assert figure(results, "chain_ladder", "open_claims") == pytest.approx(6 * (4 + 2) / (8 + 4))


def test_a_horizon_stops_the_reserve_and_its_error():
    triangle = np.array([[100, 150, 165, 170], [110, 176, 190, NAN], [90, 130, NAN, NAN], [120, NAN, NAN, NAN]])
    factor = 456 / 300
    sigma2 = sum(c * (d / c - factor) ** 2 for c, d in [(100, 150), (110, 176), (90, 130)]) / 2
    expected = 120 * (factor - 1), sigma2 * 120, sigma2 * 120**2 / 300
    flows = mack(triangle)
    found = flows.only(flows.cells["dev"] == 2).total()
    assert np.concatenate([found.mean, *found.variance]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("triangle", "reserve", "has_error"),
    [
        ([[0, 0, 0], [0, 0, NAN], [0, NAN, NAN]], 0, True),
        ([[10, 20, 30], [0, 0, NAN], [5, NAN, NAN]], 10, False),
        ([[0, 0, 0], [10, 20, NAN], [5, NAN, NAN]], 5, False),
        ([[0, 10, 10], [10, 20, NAN], [5, NAN, NAN]], 10, False),
        ([[10, -5, -5], [10, 15, NAN], [4, NAN, NAN]], -2, True),
        ([[7]], 0, True),
    ],
)
@pytest.mark.any_version
def test_zero_cells_and_empty_periods(triangle, reserve, has_error):
    """One link ratio alone shows no variance."""
    triangle = np.array(triangle, float)
    found = mack(triangle).total()
    estimate, errors = found.mean.item(), np.concatenate(found.variance)
    assert estimate == pytest.approx(reserve)
    assert 0 <= sum(errors) < np.inf if has_error else np.isnan(errors).all()


SIMPLE = {"judgement": {"factors": [{"average": "simple", "reason": "Because."}]}}


def test_simple_averages_have_macks_error_for_alpha_0(shared):
    cells = pd.read_csv(shared / "data/triangles/raa.csv").rename(columns={"cumulative": "paid"})
    results = hs.reserve(LOCAL | SIMPLE | {"models": "chain_ladder"}, triangles=cells)
    assert figure(results, "chain_ladder", "total") == pytest.approx(93_643, abs=0.5)
    assert figure(results, "chain_ladder", "total", "sd") == pytest.approx(92_549, abs=0.5)


def test_the_paths_of_simple_averages_have_the_same_error():
    keys = {"models": ["chain_ladder", {"name": "blend", "members": ["chain_ladder"]}], "projection": {"paths": 20_000}}
    cells = upper(square()).drop(columns="incurred")
    cells["paid"] *= np.where(cells["origin"] % 2, 1, 5)
    results = hs.reserve(LOCAL | SIMPLE | keys, triangles=cells)
    assert results["blend"]["sd"].item() == pytest.approx(figure(results, "chain_ladder", "total", "sd"), rel=0.03)


def test_the_error_of_a_simple_average_grows_with_the_amount():
    cells = long_triangle(paid=[[100, 150], [1000, 2500], [400]])
    results = hs.reserve(LOCAL | SIMPLE | {"models": "chain_ladder"}, triangles=cells)
    # The link ratios 1.5 and 2.5 have a variance of 0.5, and their mean one of 0.25.
    assert figure(results, "chain_ladder", "total", "sd") == pytest.approx(400 * np.sqrt(0.5 + 0.25))
    assert results["one_year"]["sd_without_tail"].item() == pytest.approx(400 * np.sqrt(0.5 + 0.25))
