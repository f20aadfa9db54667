"""`previous` given as the Results of an earlier run."""

import pandas as pd
import pytest
from books import config, figure, ledger

import hirem_spark as hs


@pytest.mark.parametrize("output", [None, "out"])
@pytest.mark.integration
def test_previous_may_be_results_even_once_their_folder_is_rewritten(output):
    later = config(evaluation_date="2017-12-31")
    hs.reserve(config(), output="stored", **ledger(300))
    expected = hs.reserve(later | {"previous": "stored"}, **ledger(300))
    old = hs.reserve(config(), output=output, **ledger(300))
    for _ in range(2):
        results = hs.reserve(later | {"previous": old}, output=output, **ledger(300))
        for name in ("bridge", "since_previous", "movers"):
            pd.testing.assert_frame_equal(results[name], expected[name])


@pytest.mark.integration
def test_previous_results_that_lean_on_their_folder_must_still_be_in_it():
    keys = config(input={"simulated": {"claims": 300}})
    hs.records(keys, output="out")
    hs.fit(keys, output="out")
    old = hs.project(keys, output="out")
    later = keys | {"evaluation_date": "2017-12-31", "previous": old}
    assert hs.reserve(later, output="out")["bridge"]["amount"][0] == pytest.approx(figure(old, "plain", "outstanding"))
    with pytest.raises(hs.InputError, match="now holds another run"):
        hs.reserve(later)


def test_previous_results_without_a_reserve_or_a_shared_model_are_refused():
    with pytest.raises(hs.InputError, match=r"`previous` \(the Results given\) has no"):
        hs.reserve(config(previous=hs.fit(config(), **ledger(300))), **ledger(300))
    old = hs.reserve(config(models=["cape_cod"], evaluation_date="2015-12-31"), **ledger(300))
    with pytest.raises(hs.InputError, match="shares no model with this one; it has cape_cod"):
        hs.reserve(config(previous=old), **ledger(300))


@pytest.mark.integration
@pytest.mark.parametrize("output", [None, "out"])
def test_previous_may_be_results_on_spark(spark, output):
    later = config(evaluation_date="2017-12-31")
    expected = hs.reserve(later | {"previous": hs.reserve(config(), **ledger(300))}, **ledger(300))
    old = hs.reserve(config(engine="spark"), output=output, **ledger(300))
    results = hs.reserve(later | {"previous": old, "engine": "spark"}, output=output, **ledger(300))
    pd.testing.assert_frame_equal(results["bridge"], expected["bridge"])
