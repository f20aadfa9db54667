"""Real MLflow servers, of this version and of the oldest, reached by a URI with a password in it."""

import json
import os
import shutil
import socket
import sys
import zipfile
from pathlib import Path

import mlflow
import pandas as pd
import pytest
import requests
import yaml
from books import config, figure, ledger
from services import LOOPBACK, ROOT, TOOLS, call, free_port, running

import hirem_spark as hs

pytestmark = [pytest.mark.integration, pytest.mark.xdist_group("mlflow_server")]
SECRET = "0pen-sesame"
FILES = {"claims": "claims.csv", "payments": "payments.csv", "covariates": ["type"]}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    command = [TOOLS / "mlflow", "server", "--host", LOOPBACK, "--port", port, "--workers", 1]
    command += ["--backend-store-uri", "sqlite:///server.db", "--artifacts-destination", folder / "artifacts"]
    with running(command, folder, port, MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false"):
        yield f"http://ann:{SECRET}@{LOOPBACK}:{port}", folder


@pytest.fixture(scope="module")
def old_server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("old_server")
    tools = folder / "environment/bin"
    call(TOOLS / "uv", "venv", "--python", sys.executable, tools.parent)
    floor = ["--constraint", ROOT / "tests/floor.txt", "mlflow", "setuptools"]
    call(TOOLS / "uv", "pip", "install", "--python", tools / "python", *floor)
    port = free_port()
    command = [tools / "mlflow", "server", "--host", LOOPBACK, "--port", port, "--workers", 1]
    command += ["--backend-store-uri", "sqlite:///server.db", "--artifacts-destination", folder / "artifacts"]
    # It looks for gunicorn on the path.
    with running(command, folder, port, PATH=f"{tools}{os.pathsep}{os.environ['PATH']}"):
        yield f"http://ann:{SECRET}@{LOOPBACK}:{port}", folder / "artifacts"
    shutil.rmtree(tools.parent)


@pytest.fixture(autouse=True)
def files():
    for name, frame in ledger(1500).items():
        frame.to_csv(f"{name}.csv", index=False)
    Path("a.yaml").write_text(yaml.safe_dump(config(input=FILES, tracking={"claim_tables": True}, report=True)))


def command(job, uri, status=0):
    said = call(TOOLS / "hirem-spark", job, "a.yaml", "--set", f"tracking.uri={uri}", status=status)
    assert SECRET not in said
    return said


def assert_no_secret(*folders):
    for path in (path for folder in folders for path in Path(folder).rglob("*") if path.is_file()):
        assert SECRET.encode() not in path.read_bytes(), path
        if path.suffix == ".xlsx":
            with zipfile.ZipFile(path) as book:
                assert not any(SECRET.encode() in book.read(name) for name in book.namelist())


@pytest.mark.parametrize("which", ["server", "old_server"])
def test_a_run_its_artifacts_and_a_registered_model(which, request):
    uri, folder = request.getfixturevalue(which)
    run_id = command("reserve", uri).split("MLflow run: ")[1].split()[0]
    client, reserve = mlflow.MlflowClient(uri, uri), {"reserve": pd.read_parquet("results/reserve")}
    run = client.get_run(run_id)
    assert run.info.status == "FINISHED" and run.data.metrics["plain/rbns"] == figure(reserve, "plain")
    mlflow.set_tracking_uri(uri)
    try:
        artifacts = Path(client.download_artifacts(run_id, "", "."))
        version = mlflow.register_model(f"runs:/{run_id}/plain", "motor").version
        client.set_registered_model_alias("motor", "approved", version)
        claims = ledger(1500)["claims"]
        predicted = mlflow.pyfunc.load_model(f"models:/motor/{version}").predict(
            claims, {"evaluation_date": "2016-12-31"}
        )
        from_run = mlflow.pyfunc.load_model(f"runs:/{run_id}/plain").predict(claims, {"evaluation_date": "2016-12-31"})
    finally:
        mlflow.set_tracking_uri(None)
    assert from_run.equals(predicted)
    assert pd.read_parquet(artifacts / "tables/reserve").equals(reserve["reserve"])
    assert (artifacts / "report.html").read_bytes() == Path("results/report.html").read_bytes()
    assert predicted["estimate"].sum() == pytest.approx(figure(reserve, "plain"))
    keys = config(
        input=FILES, tracking={"uri": uri}, projection={"model": "models:/motor@approved", "paths": 50, "ibnr": False}
    )
    applied = hs.project(keys)
    assert figure(applied, "plain") == figure(reserve, "plain") and applied.run_id
    applied = hs.project(keys | {"projection": keys["projection"] | {"model": f"runs:/{run_id}/plain"}})
    assert figure(applied, "plain") == figure(reserve, "plain")
    later = hs.reserve(config(input=FILES, tracking={"uri": uri}, evaluation_date="2017-12-31", previous=run_id))
    bridge = later["bridge"].query("segment == 'all'").set_index("line")["amount"]
    assert bridge["opening reserve"] == pytest.approx(figure(reserve, "plain", "outstanding")) and not later.failures
    with pytest.raises(hs.InputError, match="cannot find the model 'models:/fire/1'") as caught:
        hs.project(keys | {"projection": {"model": "models:/fire/1"}})
    assert SECRET not in str(caught.value)
    assert_no_secret("results", folder)


@pytest.mark.parametrize("hangs", [False, True])
def test_a_server_that_is_down_loses_nothing(server, hangs):
    with socket.socket() as down:
        down.bind((LOOPBACK, 0))
        if hangs:
            down.listen()
        said = command("reserve", f"http://ann:{SECRET}@{LOOPBACK}:{down.getsockname()[1]}", status=1)
    assert "does not answer" in said and "run the job `log`" in said
    assert_no_secret("results")
    run_id = command("log", server[0]).split("MLflow run: ")[1].split()[0]
    client = mlflow.MlflowClient(server[0])
    run, reserve = client.get_run(run_id), {"reserve": pd.read_parquet("results/reserve")}
    assert run.info.status == "FINISHED" and run.data.metrics["plain/rbns"] == figure(reserve, "plain")
    assert {"report.html", "tables", "config.yaml"} <= {item.path for item in client.list_artifacts(run_id)}
    assert "no run that waits" in command("log", server[0], status=2)


def test_a_served_model_gets_the_claims_as_they_were_sent(tmp_path):
    frames = ledger(600)
    # A number that a tool turned into text for the signature's sake would be misread with this
    # decimal mark.
    sources = {"payments": {"decimal": ","}, "covariates": ["type"]}
    results = hs.reserve(config(input=sources, tracking={}), **frames)
    flat = frames["claims"].merge(frames["payments"], how="left")
    rows = json.loads(flat.to_json(orient="records", date_format="iso"))
    columns = {name: [row[name] for row in rows] for name in flat}
    port = free_port()
    command = [TOOLS / "mlflow", "models", "serve", "--model-uri", f"runs:/{results.run_id}/plain"]
    command += ["--env-manager", "local", "--host", LOOPBACK, "--port", port]
    with running(command, tmp_path / "serving", port, PATH=f"{TOOLS}{os.pathsep}{os.environ['PATH']}"):
        for claims in ({"dataframe_records": rows}, {"inputs": columns}):
            request = claims | {"params": {"evaluation_date": "2016-12-31"}}
            answer = requests.post(f"http://{LOOPBACK}:{port}/invocations", json=request, timeout=120)
            assert answer.ok, answer.text
            predicted = pd.DataFrame(answer.json()["predictions"])
            assert predicted["estimate"].sum() == pytest.approx(figure(results, "plain"))
