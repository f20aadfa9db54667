"""The risk of a change in the level of payments, and a range that the seed hardly moves."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, figure, long_triangle, square, upper
from judged_books import WHY
from scipy import stats

import hirem_spark as hs
from hirem_spark.calendar_risk import YEARLY_SD
from hirem_spark.estimates import Noise, Simulated
from hirem_spark.strata import SharedDraw, shared_uniforms
from hirem_spark.valuation.steady import steadied

# Every origin is paid 100 in each of three years, so there is no other risk: 200 are due next year, and 100 later.
CERTAIN = long_triangle(paid=[[100, 200, 300, 300, 300][: 5 - row] for row in range(5)])
DRAWN = {"name": "drawn", "preset": "blend", "members": ["chain_ladder"]}
KEYS = LOCAL | {"models": ["chain_ladder", DRAWN], "judgement": {"tail_factor": {"factor": 1} | WHY}}
KEYS |= {"projection": {"paths": 4000}}


@pytest.mark.parametrize("scale", [0, 1, 2])
def test_the_level_of_payments_is_a_random_walk(scale):
    results = hs.reserve(KEYS | {"valuation": {"calendar_risk": scale}}, triangles=CERTAIN)
    # Half a year's step moves all 300, and a further year's the last 100.
    to_the_end = scale * YEARLY_SD * np.sqrt(300**2 / 2 + 100**2)
    in_a_year = scale * YEARLY_SD * np.sqrt(300**2 / 2)
    for model in ("chain_ladder", "drawn"):
        assert figure(results, model, "outstanding") == pytest.approx(300)
        assert figure(results, model, "outstanding", "sd") == pytest.approx(to_the_end, rel=0.02, abs=1e-9)
    # A single step is not stratified, so 2,000 pairs tell its size to 1.6%.
    assert results["one_year"]["sd"].tolist() == pytest.approx([in_a_year] * 2, rel=3 * 0.016, abs=1e-9)
    assert figure(results, "chain_ladder", "total", "sd") == 0


def test_segments_share_it():
    cells = pd.concat([CERTAIN.assign(line=line) for line in "ab"])
    results = hs.reserve(KEYS | {"segment_by": "line"}, triangles=cells)
    for model in ("chain_ladder", "drawn"):
        whole, part = (figure(results, model, "outstanding", "sd", segment) for segment in ("all", "line=a"))
        assert whole == pytest.approx(2 * part, rel=0.01) and part > 0


def test_a_range_of_process_noise_only_has_none():
    results = hs.reserve(KEYS | {"projection": {"parameter_uncertainty": False}}, triangles=CERTAIN)
    assert results["reserve"]["sd"].max() == pytest.approx(0, abs=1e-9)


def test_a_backtest_scales_it_too():
    def width(scale):
        keys = LOCAL | {"models": ["cape_cod"], "backtest": {"dates": ["2019-12-31"], "horizon": 1}}
        results = hs.backtest(keys | {"valuation": {"calendar_risk": scale}}, triangles=upper(square()))
        assert "no_effect" not in set(results["notes"]["code"])
        row = results["backtest"].query("quantity == 'total'").iloc[0]
        return row["q95"] - row["q05"]

    assert width(3) > 1.5 * width(0)


def test_shared_draws_fill_their_strata_and_each_others():
    calendar, tail = (shared_uniforms(draw, 3, 1000)[::2] for draw in (SharedDraw.CALENDAR, SharedDraw.TAIL))
    assert np.sort(tail) == pytest.approx((np.arange(500) + 0.5) / 500)
    counts, _, _ = np.histogram2d(calendar, tail, bins=5, range=[[0, 1]] * 2)
    assert np.abs(counts - 20).max() <= 2


def test_steadied_paths_halve_the_noise_of_the_risk_adjustment_and_keep_their_order():
    reserve = stats.lognorm(0.25)
    mean = np.array([reserve.mean()])
    raw, steady = [], []
    for seed in range(200):
        total = Simulated(mean, reserve.rvs((1, 1000), random_state=seed), Noise.PAIRED)
        smooth = steadied(total)
        raw.append(total.quantiles([0.75]).item() - mean)
        steady.append(smooth.quantiles([0.75]).item() - mean)
    assert (np.argsort(smooth.paths) == np.argsort(total.paths)).all() and smooth.paths.mean() == pytest.approx(mean)
    assert np.std(steady) < np.std(raw) / 2
    assert np.mean(steady) == pytest.approx(reserve.ppf(0.75) - mean, rel=0.02)
