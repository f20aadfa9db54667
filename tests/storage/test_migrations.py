"""What earlier releases stored is upgraded to today's form when it is loaded."""

import json
from contextlib import closing

import pandas as pd
import pytest
from books import LOCAL, figure
from folders import OUT, publish, write

import hirem_spark as hs
from hirem_spark import migrations
from hirem_spark.config.loading import load_config
from hirem_spark.methods.registry import load_method
from hirem_spark.migrations import upgraded_settings
from hirem_spark.storage.folder import OutputFolder


def hierarchical(version, layers=(), **spec):
    model = {"spec": spec, "segments": {"all": layers}, "reading": {}}
    return migrations.HIERARCHICAL_MODEL.upgraded({"format_version": version, "model": model})["model"]


def test_the_layers_of_a_first_release_model_run_its_tail():
    model = hierarchical(1, preset="auto")
    assert model["spec"] == {"preset": "auto", "tail": "layers"}
    assert model["tails"] == model["experience"] == model["reading"]["payment_labels"] == {}


@pytest.mark.parametrize(
    ("preset", "stated", "tail"),
    [(None, None, "layers"), (None, "anchored", "anchored"), ("auto", None, None), ("auto", "layers", "layers")],
)
def test_a_model_of_format_4_keeps_its_tail_and_loses_its_net(preset, stated, tail):
    assert hierarchical(4, preset=preset, tail=stated, net="paths")["spec"] == {"preset": preset, "tail": tail}


def test_a_blend_and_its_members_lose_their_net():
    spec = {"net": None, "members": [{"name": "auto", "net": "paths", "members": None}]}
    blend = migrations.BLEND_MODEL.upgraded({"format_version": 1, "model": {"spec": spec}})
    assert blend["model"]["spec"] == {"members": [{"name": "auto", "members": None}]}


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stage_of_the_first_release_stays_upgraded_when_a_later_job_keeps_it(version):
    manifest = {"format_version": version, "stages": {"records": {"stamp": "7f", "entries": []}}}
    write(OUT, {"hirem-spark.json": json.dumps(manifest)})
    publish(OUT, {"reserve/part-0": "1"})
    with closing(OutputFolder(OUT, "project")) as folder:
        added = {"further_parts": 0, "payment_labels": {}, "has_premium": False}
        assert folder.stages["records"] == {"stamp": "7f", "entries": []} | added


def test_what_a_killed_job_of_the_first_release_left_is_removed():
    write(OUT / ".hirem-spark-staging-0123456789ab", {"started": "", "new/reserve/part-0": "1"})
    OutputFolder(OUT, "reserve").close()
    assert not list(OUT.iterdir())


@pytest.mark.parametrize("model", ["78c543f/results/models/gbm.json", "d018c2d/results/models/auto.json"])
def test_a_released_model_is_stored_again_as_it_was_upgraded(shared, model):
    text = (shared / "releases" / model).read_text()
    (upgraded, *_) = migrations.HIERARCHICAL_MODEL.upgraded(json.loads(text))["model"]["segments"]["all"]
    (again, *_) = json.loads(load_method(text, model).to_text())["model"]["segments"]["all"]
    assert again["uncertainty"]["factor"] == upgraded["uncertainty"]["factor"]
    assert again["uncertainty"]["design"]["levels"] == upgraded["uncertainty"]["design"]["levels"]
    assert (
        again["first_period"]["learner"]["fit"]["std_errors"]
        == upgraded["first_period"]["learner"]["fit"]["std_errors"]
    )


def test_a_first_release_models_own_codes_get_no_order():
    levels = {name: {"column": name} for name in ("dev", "region", "age")}
    spec = {"learner": "glm", "bins": {"age": [30]}}
    layer = {"spec": spec, "learner": {"levels": levels, "knots": {}}, "uncertainty": None, "aggregate_test": {}}
    (upgraded,) = hierarchical(1, [layer], preset="glm")["segments"]["all"]
    marked = upgraded["learner"]["fit"]["design"]["levels"]
    assert {name: marked[name]["ordered"] for name in marked} == {"dev": True, "region": False, "age": True}


def test_an_earlier_runs_settings_say_what_its_defaults_were():
    keys = {
        "projection": {"tail_damping": 0.7},
        "models": [{"name": "own", "net": "paths"}, {"name": "a", "preset": "auto"}],
    }
    upgraded = upgraded_settings(keys, {"own": "layers", "a": "layers"}, is_first_release=True)
    assert upgraded == {
        "projection": {},
        "models": [{"name": "own", "tail": "layers"}, {"name": "a", "preset": "auto"}],
    }
    assert upgraded_settings(keys, {}, is_first_release=False)["projection"] == {"tail_damping": 0.7}


@pytest.mark.integration
def test_what_lies_beyond_a_first_release_runs_horizon_is_no_experience(shared):
    folder = shared / "releases/78c543f"
    keys = load_config(folder / "reserve.yaml").model_dump(exclude_unset=True) | LOCAL
    keys |= {"evaluation_date": "2017-12-31", "models": ["chain_ladder", "auto"], "previous": folder / "results"}
    results = hs.reserve(keys | {"output": None})
    lines = (
        results["movement"]
        .query("segment == 'all' and model == 'auto' and basis == 'gross'")
        .set_index("line")["amount"]
    )
    then = {"reserve": pd.read_parquet(folder / "results/reserve")}
    assert lines["opening reserve"] == pytest.approx(figure(then, "auto", "total"))
    assert lines.iloc[:-1].sum() == pytest.approx(figure(results, "auto", "outstanding"))
    assert lines["horizon"] >= results["tail_basis"].query("model == 'auto'")["estimate"].iloc[0] > 0
