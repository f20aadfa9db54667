import os
import time
from functools import partial

import pandas as pd
import pytest
from books import LOCAL, LOSS_RUNS
from shared_runs import BLEND, ON_CLAIMS, TREATY, claims

import hirem_spark as hs
from hirem_spark.engines.cores import side_by_side, usable_cores

pytestmark = pytest.mark.xdist_group("cores")


def with_a_helper(last_job, folder):
    """The first job ends only once the last has begun, so another process must take that."""
    flag = folder / "begun"

    def first():
        while not flag.exists():
            time.sleep(0.02)
        return os.getpid()

    def last():
        flag.touch()
        return last_job()

    return side_by_side([first, last], cores=2)


@pytest.mark.any_version
def test_jobs_run_in_two_processes_and_come_back_in_order(tmp_path):
    here, there = with_a_helper(os.getpid, tmp_path)
    assert here == os.getpid() != there


def test_a_refusal_in_a_helper_reaches_the_user_as_it_is(tmp_path):
    def refuse():
        raise hs.InputError("Give premium.")

    with pytest.raises(hs.InputError, match=r"^Give premium\.$"):
        with_a_helper(refuse, tmp_path)


def test_a_helper_starts_no_helpers(tmp_path):
    assert with_a_helper(partial(usable_cores, None), tmp_path)[1] == 1


def test_cores_are_limited_by_free_memory_unless_they_are_given(monkeypatch):
    class Memory:
        available = 0

    monkeypatch.setattr("loky.cpu_count", lambda: 8)
    monkeypatch.setattr("psutil.virtual_memory", Memory)
    assert (usable_cores(None), usable_cores(3)) == (1, 3)
    Memory.available = 2**50
    assert usable_cores(None) == 8


@pytest.mark.integration
def test_the_figures_do_not_depend_on_the_cores(tmp_path):
    with_a_helper(os.getpid, tmp_path)
    judgement = {"large_claims": {"threshold": 4000, "reason": "A test."}}
    config = ON_CLAIMS | {"models": [BLEND, "auto"], "valuation": {"reinsurance": TREATY}, "judgement": judgement}
    one, two = (hs.reserve(config | {"cores": cores}, **claims()) for cores in (1, 2))
    for name in ("reserve", "valuation", "judgement", "selection", "claim_reserves"):
        pd.testing.assert_frame_equal(one[name], two[name], check_exact=True)


@pytest.mark.integration
def test_a_backtests_dates_are_shared_among_the_cores(tmp_path):
    with_a_helper(os.getpid, tmp_path)
    backtest = {"dates": [f"{year}-12-31" for year in range(2013, 2017)], "horizon": 1}
    config = LOCAL | {"input": LOSS_RUNS, "models": ["auto"], "backtest": backtest, "projection": {"paths": 20}}
    one, two = (hs.backtest(config | {"cores": cores}, snapshots=claims()["snapshots"]) for cores in (1, 2))
    pd.testing.assert_frame_equal(one["backtest"], two["backtest"], check_exact=True)
    assert two["backtest"]["evaluation_date"].nunique() == 4
