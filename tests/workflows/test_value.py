"""The job `value` and `Results.revalue`: the figures of a full run, without a fit."""

import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from books import LOCAL, assert_same, figure, said, square, upper
from judged_books import WHY, outstanding
from shared_runs import ON_CLAIMS, ON_TRIANGLES, TREATY, claims, of_claims, of_triangles, open_claim, triangles

import hirem_spark as hs
from hirem_spark.cli import main
from hirem_spark.config.loading import load_config
from hirem_spark.methods.direct.method import Direct
from hirem_spark.workflows import run as run_module
from hirem_spark.workflows.stored_run import projected_keys
from hirem_spark.workflows.valuing import NAMES

pytestmark = pytest.mark.xdist_group("shared_runs")

TAIL = {"tail_factor": {"factor": 1.1} | WHY}
VALUATION = {"reinsurance": TREATY | {"quota_share": 0.2}, "discounting": {"rate": 0.03}, "correlation": 0.5}


def every_later_kind():
    return TAIL | {
        "factors": {"use": {1: 1.9}, "leave_out": {"origin": 2013, "dev": 2}} | WHY,
        "expected_loss_ratio": {"accident_years": 2016, "ratio": 0.9} | WHY,
        "claim_reserves": {"claims": open_claim(), "amount": 9000} | WHY,
        "select": {"accident_years": 2015, "model": "chain_ladder"} | WHY,
    }


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The folders of two runs from DataFrames, a year apart."""
    folder = tmp_path_factory.mktemp("stored")
    hs.reserve(ON_CLAIMS | {"evaluation_date": "2015-12-31"}, output=folder / "then", **claims())
    hs.reserve(ON_CLAIMS, output=folder / "now", **claims())
    return folder


@pytest.fixture
def out(stored):
    return shutil.copytree(stored / "now", Path("out"))


def forbid_fits_and_spark(monkeypatch):
    def fit_all(methods, *_):
        assert not methods, "a model was fitted"
        return methods

    monkeypatch.setattr(Direct, "fit_all", fit_all)
    monkeypatch.setattr(run_module, "get_session", lambda: pytest.fail("Spark was started"))


@pytest.mark.any_version
def test_both_give_the_tables_of_a_full_run(stored, out, monkeypatch):
    changed = {"judgement": every_later_kind(), "valuation": VALUATION}
    keys = ON_CLAIMS | changed | {"previous": stored / "then"}
    full = hs.reserve(keys, **claims())
    unchanged = of_claims()["reserve"].copy()
    forbid_fits_and_spark(monkeypatch)

    valued = hs.value(keys | {"engine": "spark"}, output=out)
    assert set(valued) == set(NAMES)
    assert_same(valued, full, exact=False)
    assert_same({"selection": pd.read_parquet(out / "selection")}, full, exact=False)
    revalued = of_claims().revalue(**changed)
    assert_same(revalued, full, [name for name in revalued if name != "notes"], exact=False)
    pd.testing.assert_frame_equal(of_claims()["reserve"], unchanged)

    # Each valuation starts from the projections, and leaves nothing of the one before.
    assert_same(hs.value(ON_CLAIMS, output=out), of_claims(), exact=False)
    assert not (out / "judgement").exists() and not (out / "movement").exists()


def test_an_argument_replaces_its_whole_section_and_leaves_the_other():
    judged = of_triangles().revalue(TAIL, {"discounting": {"rate": 0.03}})
    emptied = judged.revalue(judgement={})
    assert_same(emptied, of_triangles(), ["reserve"])
    assert "judgement" not in emptied and "gross_discounted" in set(emptied["valuation"]["basis"])
    assert_same(judged.revalue(valuation={}), judged, ["reserve", "judgement"])


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"judgement": {"large_claims": {"threshold": 3000} | WHY}}, "judgement.large_claims"),
        ({"judgement": {"exclude": {"origins": 2014} | WHY}}, "judgement.exclude"),
        ({"valuation": {"reinsurance": {"retention": 1000}}}, "valuation.reinsurance"),
        ({"projection": {"paths": 40, "future_inflation": 0.02}}, "projection.future_inflation"),
        ({"evaluation_date": "2015-12-31"}, "evaluation_date"),
        ({"models": ["blend", "direct"]}, "models"),
        ({"segment_by": []}, "segment_by"),
        ({"input": ON_CLAIMS["input"] | {"covariates": []}}, "input"),
    ],
)
def test_a_change_that_needs_a_fit_is_refused_by_its_key(out, keys, named):
    message = f"Configuration, {named}: .* needs a fit"
    with pytest.raises(hs.InputError, match=message):
        hs.value(ON_CLAIMS | keys, output=out)
    assert_same({"reserve": pd.read_parquet(out / "reserve")}, of_claims())
    if keys.keys() <= {"judgement", "valuation"}:
        with pytest.raises(hs.InputError, match=message):
            of_claims().revalue(**keys)


def test_it_takes_the_stored_configuration_a_short_one_or_another_triangle_method(out):
    expected = of_claims().revalue(TAIL)
    short = LOCAL | {"judgement": TAIL}
    for keys in (yaml.safe_load((out / "config.yaml").read_text()) | short, short):
        assert_same(hs.value(keys, output=out), expected, ["reserve"], exact=False)
    further = hs.value(ON_CLAIMS | {"models": [*ON_CLAIMS["models"], "bornhuetter_ferguson"]}, output=out)
    member = of_claims()["blend"].query("segment == 'all' and member == 'bornhuetter_ferguson'")
    assert outstanding(further)["bornhuetter_ferguson"] == pytest.approx(member["outstanding"].item())


@pytest.mark.integration
def test_loss_ratios_that_were_typed_into_the_premium_act():
    book = claims()
    keys = ON_CLAIMS | {"models": ["bornhuetter_ferguson"], "input": ON_CLAIMS["input"] | {"premium": "premium.csv"}}
    premium = book.pop("premium")
    premium.assign(expected_loss_ratio=0.5).to_csv("premium.csv", index=False)
    first = hs.reserve(keys, output="out", **book)
    premium.assign(expected_loss_ratio=0.9).to_csv("premium.csv", index=False)
    valued = hs.value(keys, output="out")
    assert_same(valued, hs.reserve(keys, **book), ["valuation"], exact=False)
    assert outstanding(valued).item() > 1.3 * outstanding(first).item() and "use the new ones" in said(valued)
    premium.assign(premium=1e5).to_csv("premium.csv", index=False)
    with pytest.raises(hs.InputError, match=r"input\.premium: its amounts have changed"):
        hs.value(keys, output="out")


@pytest.mark.integration
def test_the_command_rewrites_the_report_and_stops_at_changed_triangles(capsys):
    triangles().to_csv("cells.csv", index=False)
    Path("run.yaml").write_text(yaml.safe_dump(ON_TRIANGLES | {"input": {"triangles": "cells.csv"}}))
    assert main(["value", "run.yaml"]) == 2 and "holds no projections" in capsys.readouterr().err
    assert main(["reserve", "run.yaml"]) == 0
    select = {"select": {"accident_years": 2020, "amount": 1234} | {"reason": "The plan."}}
    assert main(["value", "run.yaml", "--set", f"judgement={json.dumps(select)}", "--set", "report=true"]) == 0
    headline = f"{outstanding(of_triangles().revalue(select))['selected']:,.0f}"
    page = Path("results/report.html").read_text()
    assert headline in capsys.readouterr().out and headline in page and "The plan." in page

    triangles().eval("paid = 0.9 * paid").to_csv("cells.csv", index=False)
    assert main(["value", "run.yaml"]) == 2 and "have changed" in capsys.readouterr().err


def test_a_method_of_ones_own_is_valued_without_its_code():
    class Level(hs.TriangleMethod):
        def project(self, segment):
            return segment.projection(np.full(segment.paid.shape, 10.0))

    keys = LOCAL | {"models": ["chain_ladder"]}
    hs.reserve(keys, triangles=upper(square()), methods=[Level("level")], output="out")
    assert figure(hs.value(keys | {"judgement": TAIL}, output="out"), "level", "total") == 28 * 10


@pytest.mark.integration
def test_a_stored_model_that_was_applied_is_valued_too(stored):
    keys = ON_CLAIMS | {"valuation": {}, "projection": {"paths": 40, "model": str(stored / "then")}}
    applied = hs.project(keys, output="out", **claims())
    assert_same(hs.value(keys | {"judgement": TAIL}, output="out"), applied.revalue(TAIL), ["reserve"], exact=False)


def test_a_folder_of_an_earlier_release_is_told_to_project(shared):
    shutil.copytree(shared / "releases/d018c2d/results", "old")
    with pytest.raises(hs.InputError, match="Run `project` on it once"):
        hs.value(LOCAL, output="old")


@pytest.mark.parametrize(("index", "message"), [("{", "damaged"), ('{"format_version": 99}', "a later hirem-spark")])
def test_projections_that_cannot_be_read_are_refused(out, index, message):
    with zipfile.ZipFile(out / "projections/projections.zip", "w") as archive:
        archive.writestr("index.json", index)
    with pytest.raises(hs.InputError, match=message):
        hs.value(ON_CLAIMS, output=out)


@pytest.mark.integration
def test_spark_results_are_revalued_and_their_folder_valued_alike(spark):
    judgement = every_later_kind()
    expected = of_claims().revalue(judgement)
    tables = ["reserve", "valuation", "claim_reserves"]
    for output in (None, "out"):
        results = hs.reserve(ON_CLAIMS | {"engine": "spark"}, spark=spark, output=output, **claims())
        assert_same(results.revalue(judgement), expected, tables, exact=False)
    for session in (None, spark):
        valued = hs.value(ON_CLAIMS | {"engine": "spark", "judgement": judgement}, output="out", spark=session)
        assert isinstance(valued["claim_reserves"], pd.DataFrame) == (session is None)
        assert_same(valued, expected, tables, exact=False)


@pytest.mark.integration
def test_its_mlflow_run_can_be_the_next_runs_previous(out, store):
    signed = hs.value(ON_CLAIMS | {"judgement": TAIL, "tracking": {"uri": store, "claim_tables": True}}, output=out)
    later = ON_CLAIMS | {"evaluation_date": "2017-12-31", "previous": signed.run_id, "valuation": {}}
    lines = hs.reserve(later, **claims())["bridge"].query("segment == 'all' and model == 'blend'")
    assert lines["amount"].iloc[0] == pytest.approx(outstanding(signed)["blend"])


@pytest.mark.integration
def test_a_run_under_the_entries_that_need_a_fit_is_valued_with_their_effects(monkeypatch):
    of_fits = {
        "inflation_index": {"index": {2012: 100, "2016-12-31": 115}} | WHY,
        "large_claims": {"threshold": 4000} | WHY,
        "exclude": {"calendar_periods": 2014} | WHY,
    }
    keys = ON_CLAIMS | {"models": ["direct", "chain_ladder"], "valuation": {}}
    first = hs.reserve(keys | {"judgement": of_fits}, output="out", **claims())
    full = hs.reserve(keys | {"judgement": of_fits | TAIL}, **claims())
    forbid_fits_and_spark(monkeypatch)
    assert_same(hs.value(keys | {"judgement": of_fits | TAIL}, output="out"), full, exact=False)
    assert_same(pickle.loads(pickle.dumps(first)).revalue(of_fits | TAIL), full, exact=False)


def test_the_manifest_keeps_no_password():
    keys = projected_keys(load_config({"projection": {"model": "https://me:secret@host/model"}}))
    assert "secret" not in json.dumps(keys) and keys["projection"]["model"][0].endswith("host/model")
