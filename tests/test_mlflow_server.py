"""A real `mlflow server`, reached by a URI with a password in it."""

import socket
import zipfile
from pathlib import Path

import mlflow
import pandas as pd
import pytest
import yaml
from books import config, figure, ledger
from services import LOOPBACK, TOOLS, call, free_port, running

import hirem_spark as hs

pytestmark = pytest.mark.integration
SECRET = "0pen-sesame"
FILES = {"claims": "claims.csv", "payments": "payments.csv", "covariates": ["type"]}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    command = [TOOLS / "mlflow", "server", "--host", LOOPBACK, "--port", port, "--workers", 1]
    command += ["--backend-store-uri", "sqlite:///server.db", "--artifacts-destination", folder / "artifacts"]
    with running(command, folder, port, MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false"):
        yield f"http://ann:{SECRET}@{LOOPBACK}:{port}", folder


@pytest.fixture(autouse=True)
def files():
    for name, frame in ledger(1500).items():
        frame.to_csv(f"{name}.csv", index=False)
    Path("a.yaml").write_text(yaml.safe_dump(config(input=FILES, tracking={}, report=True)))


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


def test_a_run_its_artifacts_and_a_registered_model(server):
    uri, folder = server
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
    finally:
        mlflow.set_tracking_uri(None)
    assert pd.read_parquet(artifacts / "tables/reserve").equals(reserve["reserve"])
    assert (artifacts / "report.html").read_bytes() == Path("results/report.html").read_bytes()
    assert predicted["estimate"].sum() == pytest.approx(figure(reserve, "plain"))
    keys = config(
        input=FILES, tracking={"uri": uri}, projection={"model": "models:/motor@approved", "paths": 50, "ibnr": False}
    )
    applied = hs.project(keys)
    assert figure(applied, "plain") == figure(reserve, "plain") and applied.run_id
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
