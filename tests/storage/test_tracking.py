import nturl2path
import os
import shutil
import subprocess
import sys
from pathlib import Path, PureWindowsPath
from urllib.parse import urlparse

import mlflow
import pandas as pd
import pytest
import yaml
from books import PLAIN, config, figure, ledger, with_layer
from services import ROOT, call
from sqlalchemy.engine import make_url

import hirem_spark as hs
from hirem_spark.config.schema import Tracking
from hirem_spark.pyfunc import ReservingModel
from hirem_spark.storage.mlflow_runs.entry import Entry, metric_key
from hirem_spark.storage.mlflow_runs.run_logging import log_run
from hirem_spark.storage.mlflow_runs.sqlite_store import artifact_location, store_uri

BOOSTED = with_layer(
    2, formula=None, learner="gbm", covariates=["type", "dev"], params={"trees": 9, "depth": 1, "shrinkage": 0.3}
)
KEYS = config(models=["chain_ladder", BOOSTED], segment_by="line", tracking={})


def book(seed=1):
    frames = ledger(1500, seed)
    frames["claims"]["line"] = ["<b>é/..</b>", "motor"] * (len(frames["claims"]) // 2) + ["motor"] * (
        len(frames["claims"]) % 2
    )
    return frames


@pytest.fixture(scope="module")
def logged(store, tmp_path_factory):
    return hs.reserve(KEYS | {"tracking": {"uri": store}}, output=tmp_path_factory.mktemp("out"), **book())


@pytest.mark.any_version
def test_a_run_holds_the_job(logged, store):
    client = mlflow.MlflowClient(store)
    run = client.get_run(logged.run_id)
    assert run.info.status == "FINISHED"
    assert run.data.params["evaluation_date"] == "2016-12-31" and run.data.params["max_development"] == "5"
    assert run.data.tags["version.pandas"] == pd.__version__
    assert run.data.tags["input.fingerprint"] == logged._records.fingerprint
    assert run.data.metrics["plain/rbns"] == figure(logged, "plain")
    assert run.data.metrics[metric_key("plain", "line=<b>é/..</b>", "rbns")] == figure(
        logged, "plain", segment="line=<b>é/..</b>"
    )
    history = client.get_metric_history(logged.run_id, "plain/line-3d-motor/bias_factor/size")
    factors = logged["bias_factors"].query("segment == 'line=motor' and layer == 'size'")
    assert {metric.step: metric.value for metric in history} == factors.set_index("dev")["factor"].to_dict()
    artifacts = Path(client.download_artifacts(logged.run_id, "", "."))
    assert pd.read_parquet(artifacts / "tables/reserve").equals(logged["reserve"])
    assert yaml.safe_load((artifacts / "config.yaml").read_text())["projection"]["paths"] == 50


def test_the_fingerprint_follows_the_data_not_their_order():
    frames = ledger(300)
    first = hs.records(config(), **frames)._records.fingerprint
    assert hs.records(config(), **{name: frame[::-1] for name, frame in frames.items()})._records.fingerprint == first
    frames["payments"].loc[5, "amount"] += 0.01
    assert hs.records(config(), **frames)._records.fingerprint != first


@pytest.mark.integration
def test_a_logged_model_reserves_new_claims_in_a_new_process(logged, store):
    uri, new = f"runs:/{logged.run_id}/plain", book(seed=2)
    new["claims"].to_parquet("new.parquet")
    code = (
        "import sys, mlflow, pandas as pd; model = mlflow.pyfunc.load_model(sys.argv[1]);"
        "new = pd.read_parquet('new.parquet');"
        "model.predict(new, params={'evaluation_date': '2017-12-31'}).to_parquet('out.parquet')"
    )
    subprocess.run([sys.executable, "-c", code, uri], check=True, capture_output=True)
    expected = hs.project(KEYS | {"evaluation_date": "2017-12-31", "projection": {"model": uri, "paths": 5}}, **new)
    assert figure(expected, "plain") > 0
    assert pd.read_parquet("out.parquet")["estimate"].sum() == pytest.approx(figure(expected, "plain"))
    files = {path.name for path in Path(store.removeprefix("sqlite:///")).parent.rglob("*")}
    assert "model.json" in files and not [name for name in files if name.endswith((".pkl", ".pickle"))]
    with pytest.raises(hs.InputError, match="Say when to value them"):
        mlflow.pyfunc.load_model(uri).predict(new["claims"])


@pytest.mark.integration
def test_results_survive_a_store_that_fails_and_can_be_logged_later(store):
    Path("taken").write_text("not a folder")
    results = hs.reserve(
        config(models=[PLAIN], tracking={"uri": "sqlite:///taken/mlflow.db"}), output="out", **ledger(300)
    )
    assert "logging to MLflow failed" in results.failures[0]
    assert pd.read_parquet("out/reserve").equals(results["reserve"])
    assert "failed again" in hs.log({"tracking": {"uri": "sqlite:///taken/mlflow.db"}}, output="out").failures[0]
    run = mlflow.MlflowClient(store).get_run(hs.log({}, output="out").run_id)
    assert run.data.metrics["plain/rbns"] == figure(results, "plain") and run.data.tags["job"] == "reserve"
    with pytest.raises(hs.InputError, match="no run that waits"):
        hs.log({}, output="out")


def test_a_logged_model_does_not_value_newer_records_at_the_old_period():
    rows = hs.records(config(evaluation_date="2017-12-31"), **ledger(600))["records"]
    model = ReservingModel(
        hs.fit(config(evaluation_date=None, evaluation_period=5), records=rows).models["plain"]._method
    )
    with pytest.raises(hs.InputError, match="evaluation_period"):
        model.predict(rows)
    assert len(model.predict(rows, {"evaluation_period": 6})) == rows["claim_id"].nunique()


@pytest.mark.integration
def test_a_run_logged_later_takes_nothing_from_a_later_job(store):
    Path("taken").write_text("not a folder")
    hs.fit(config(tracking={"uri": "sqlite:///taken/mlflow.db"}), output="out", **ledger(300))
    hs.project(
        config(input={"claims": {}, "payments": {}, "covariates": ["type"]}, projection={"paths": 7}), output="out"
    )
    artifacts = Path(mlflow.MlflowClient(store).download_artifacts(hs.log({}, output="out").run_id, "", "."))
    assert yaml.safe_load((artifacts / "config.yaml").read_text())["projection"]["paths"] == 50
    assert (artifacts / "tables/coefficients").exists() and not (artifacts / "tables/notes").exists()


@pytest.mark.integration
def test_the_callers_experiment_is_used_and_left_active(store, monkeypatch):
    client = mlflow.MlflowClient(store)
    mine = client.create_experiment("mine")
    monkeypatch.setattr(mlflow.tracking.fluent, "_active_experiment_id", mine)
    for settings, name in (({}, "mine"), ({"experiment": "other"}, "other")):
        results = hs.fit(config(tracking=settings), **ledger(300))
        assert client.get_experiment(client.get_run(results.run_id).info.experiment_id).name == name
    assert mlflow.tracking.fluent._active_experiment_id == mine


def test_no_password_travels_with_the_configuration():
    results = hs.records(config(tracking={"enabled": False, "uri": "http://ann:sesame@localhost"}), **ledger(300))
    assert "sesame" not in repr(results._records.config)


@pytest.mark.integration
def test_a_store_from_the_environment_is_not_left_set(monkeypatch):
    assert hs.records(config(tracking={}), **ledger(300)).run_id
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///another.db")
    assert mlflow.get_tracking_uri() == "sqlite:///another.db"


@pytest.mark.integration
def test_a_deleted_experiment_is_named_with_remedies_that_work(store, monkeypatch):
    client = mlflow.MlflowClient(store)
    gone = client.create_experiment("gone")
    client.delete_experiment(gone)
    keys = config(tracking={"experiment": "gone"})
    for output in ("first", "second"):
        (failure,) = hs.records(keys, output=output, **ledger(300)).failures
        assert "experiment 'gone' is deleted" in failure and f"restore --experiment-id {gone}`" in failure
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_EXPERIMENT_ID", gone)
        assert "experiment 'gone' is deleted" in hs.records(config(tracking={}), **ledger(300)).failures[0]
    with pytest.raises(hs.InputError, match="is deleted"):
        hs.log({"tracking": keys["tracking"]}, output="first")
    renamed = hs.log({"tracking": {"experiment": "anew"}}, output="first")
    assert client.get_run(renamed.run_id).info.experiment_id == client.get_experiment_by_name("anew").experiment_id
    client.restore_experiment(gone)
    assert client.get_run(hs.log({"tracking": keys["tracking"]}, output="second").run_id).info.experiment_id == gone


@pytest.fixture(scope="module")
def empty_store(tmp_path_factory):
    """Copying a store is much faster than making one."""
    file = tmp_path_factory.mktemp("empty") / "mlflow.db"
    mlflow.MlflowClient(f"sqlite:///{file}").search_experiments()
    return file


@pytest.mark.integration
@pytest.mark.parametrize(
    ("name", "tracking"),
    [("Réserves 50% #1", {}), ("Q4%20close", {}), ("Q4%20close", {"uri": "sqlite:///runs/mlflow.db"})],
)
def test_the_store_is_in_its_folder_whatever_that_is_called(name, tracking, empty_store, tmp_path, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    folder = tmp_path / name / ("runs" if tracking else "")
    folder.mkdir(parents=True)
    shutil.copy(empty_store, folder)
    monkeypatch.chdir(tmp_path / name)
    results = hs.reserve(config(tracking=tracking), **ledger(300))
    assert not results.failures
    assert os.listdir(tmp_path) == [name] and list((folder / "mlflow-artifacts").rglob("model.json"))
    projection = {"model": f"runs:/{results.run_id}/plain", "paths": 5, "ibnr": False}
    applied = hs.project(config(tracking=tracking | {"enabled": False}, projection=projection), **ledger(300))
    assert figure(applied, "plain") == figure(results, "plain")


@pytest.mark.integration
def test_artifacts_lie_beside_a_store_whose_uri_is_encoded_or_has_options(empty_store, tmp_path):
    uri = f"sqlite:///{tmp_path}/my%20runs/mlflow.db?timeout=30"
    file = Path(make_url(uri).database)
    file.parent.mkdir()
    shutil.copy(empty_store, file)
    assert hs.records(config(tracking={"uri": uri}), **ledger(300)).run_id
    assert list(tmp_path.glob("my*")) == [file.parent]
    assert sorted(os.listdir(file.parent)) == ["mlflow-artifacts", "mlflow.db"]


@pytest.mark.parametrize("folder", [r"C:\Users\Zoë Li\50%", r"D:\Q4%20close", r"\\files\actuarial\year end"])
def test_a_windows_folder_comes_back_from_its_uris(folder):
    file = PureWindowsPath(folder, "mlflow.db")
    assert PureWindowsPath(make_url(store_uri(file)).database) == file
    location = artifact_location(file)
    assert mlflow.utils.uri.is_local_uri(location)
    assert PureWindowsPath(nturl2path.url2pathname(urlparse(location).path)) == file.parent / "mlflow-artifacts"


@pytest.mark.integration
def test_a_model_is_fetched_where_mlflow_gives_up_on_an_old_server(logged, store, monkeypatch):
    """As MLflow 3.0 does. On such a server, a model is a folder among the run's artifacts."""
    client = mlflow.MlflowClient(store)
    client.log_text(logged.run_id, logged.models["plain"]._method.to_text(), "old/data/model.json")
    download = mlflow.artifacts.download_artifacts

    def as_3_0(uri, **keys):
        if uri.startswith("runs:/"):
            endpoint = "/api/2.0/mlflow/logged-models/search"
            raise mlflow.MlflowException(f"API request to endpoint {endpoint} failed with error code 404 != 200.")
        return download(uri, **keys)

    monkeypatch.setattr(mlflow.artifacts, "download_artifacts", as_3_0)
    fetched = hs.HierarchicalModel.load(f"runs:/{logged.run_id}/old")
    assert fetched.summary("bias_factors").equals(logged.models["plain"].summary("bias_factors"))


@pytest.mark.integration
def test_a_correlation_in_pairs_is_logged(store):
    pairs = {"line=motor": {"line=<b>é/..</b>": 0.5}}
    keys = KEYS | {"models": ["chain_ladder"], "valuation": {"correlation": pairs}}
    results = hs.reserve(keys, **book())
    assert not results.failures
    assert mlflow.MlflowClient(store).get_run(results.run_id).data.params["valuation.correlation"] == str(pairs)


@pytest.mark.integration
def test_a_waiting_run_with_labels_in_its_parameters_names_is_logged(store):
    entry = Entry("stored by an earlier release", {"valuation.correlation.line=a.line=b": 0.5}).plain()
    run = mlflow.MlflowClient(store).get_run(log_run(Tracking(), entry, {}, ""))
    assert run.data.params == {"valuation.correlation.line-3d-a.line-3d-b": "0.5"}


@pytest.mark.integration
@pytest.mark.skipif(sys.platform != "linux", reason="Only there is a second process started.")
def test_the_second_process_logs_to_a_new_store_in_a_new_folder():
    program = """
import sys
from hirem_spark.config.schema import Tracking
from hirem_spark.storage.mlflow_runs.entry import Entry
from hirem_spark.storage.mlflow_runs.logging_process import log_run, logging_process

settings = Tracking(uri=sys.argv[1])
with logging_process(settings):
    print(*(log_run(settings, Entry(name).plain(), {}, "") for name in ("first", "second")))
assert "mlflow" not in sys.modules
"""
    uri = store_uri(Path("stores/new.db").absolute())
    run_ids = call(sys.executable, "-c", program, uri, PYTHONPATH=str(ROOT)).split()
    assert [mlflow.MlflowClient(uri).get_run(run_id).info.run_name for run_id in run_ids] == ["first", "second"]
