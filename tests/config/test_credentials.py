"""No password or token in a message, a result or a logged run. Every address here is on loopback."""

import socket
import traceback
from pathlib import Path

import pytest
import yaml
from books import config, ledger
from services import LOOPBACK

import hirem_spark as hs
from hirem_spark.errors import without_credentials
from hirem_spark.storage.mlflow_runs.connection import why_not
from hirem_spark.workflows.texts import as_yaml

URIS = {
    "postgresql://ann:p@ss@db/x?token=1": "postgresql://***@db/x?***",
    "s3a://key:se/cret@bucket/a": "s3a://***@bucket/a",
    "s3a://key:123/x@bucket/a": "s3a://***@bucket/a",
    "https://ann:open sesame@host/a": "https://***@host/a",
    "https://ann:123/x@host:5000": "https://***@host:5000",
    "https://ann:123 go@host": "https://***@host",
    "https://Ann Lee:it's a p@ss word@host": "https://***@host",
    "https://dapi123@host": "https://***@host",
    "mysql+pymysql://ann@server:12#a?b@db:3306/x": "mysql+pymysql://***@db:3306/x",
    "postgresql://ann:open%20sesame@[::1]/x": "postgresql://***@[::1]/x",
    "postgresql://db/x?user=ann&password=open sesame": "postgresql://db/x?***",
    "https://host/a?sv=1&sig=abc%3D": "https://host/a?***",
    "https://host/a?abc123": "https://host/a?***",
    "https://host/my runs?access_token=abc": "https://host/my runs?access_token=***",
    "https://host/#token=abc": "https://host/#token=***",
    "mssql+pyodbc:///?odbc_connect=DRIVER={ODBC Driver 18};PWD={a b;c}": "mssql+pyodbc:///?***",
    "mssql+pyodbc:///?odbc_connect=UID%3Dann%3BPWD%3Dabc": "mssql+pyodbc:///?***",
    "jdbc:sqlserver://db;user=ann;password=a b": "jdbc:sqlserver://db;user=ann;password=***",
    "host=db password=abc": "host=db password=***",
    "UID%3Dann%3BPWD%3Dabc": "UID%3Dann%3BPWD%3D***",
    "https%3A%2F%2Fann%3Aabc%40host": "https%3A%2F%2F***%40host",
}


@pytest.mark.parametrize("uri", URIS)
def test_a_credential_is_hidden_alone_and_within_a_message(uri):
    assert without_credentials(uri) == URIS[uri]
    assert without_credentials(f'Cannot open "{uri}". Check it.') == f'Cannot open "{URIS[uri]}". Check it.'
    assert without_credentials(URIS[uri]) == URIS[uri]


@pytest.mark.parametrize(
    "text",
    [
        "abfss://box@account.net/a",
        "hdfs://node:8020/user/a@b",
        "s3a://bucket/part-?/line=motor",
        "s3a://bucket/year end/ann@corp.com/10:30/token=a/claims.csv",
        "sqlite:///C:/Users/ann@corp.com/mlflow.db",
        "file://C:/Users/ann@corp.com/claims.csv",
        "/Workspace/Users/ann@corp.com/password=1/claims.csv",
        "models:/motor@approved",
        "tracking: {uri: 'http://host:5000', experiment: /Users/ann@corp.com/reserves}",
        "tracking: {uri: 'http://***@host', experiment: /Users/ann@corp.com/reserves}",
        "tracking:\n  uri: http://host:5000\n  experiment: /Users/ann@corp.com/reserves",
        "The server at http://host:5000 is down. Ask ann@corp.com.",
    ],
)
def test_text_without_a_credential_is_left_alone(text):
    assert without_credentials(text) == text


@pytest.mark.parametrize(
    "tracking",
    [
        "https://ann:open sesame@localhost",
        {"uri": ["https://ann:123/sesame@localhost"]},
        {"uri": {"host": "localhost", "password": "open sesame"}},
    ],
)
def test_a_refused_setting_is_repeated_without_its_password(tracking):
    with pytest.raises(hs.InputError, match=r"Configuration, tracking.*\*\*\*") as caught:
        hs.records(config(tracking=tracking), **ledger(300))
    assert "sesame" not in str(caught.value)


@pytest.mark.parametrize(
    "uri",
    ['"http://ann:sesame-and-a-long-tail-after-it@localhost', "http://ann:a-long-head-before-the-sesame: x@localhost"],
)
def test_invalid_yaml_is_quoted_without_its_password(uri):
    Path("a.yaml").write_text(f"tracking:\n  uri: {uri}\n")
    with pytest.raises(hs.InputError, match=r"not valid YAML at line [23], column \d+") as caught:
        hs.records("a.yaml")
    assert "sesame" not in str(caught.value)


def test_a_password_is_hidden_where_yaml_folds_the_line():
    for length in range(80, 110):
        written = as_yaml({"projection": {"model": ["a" * length, "https://ann:open up sesame@localhost/m"]}})
        assert yaml.safe_load(written)["projection"]["model"] == ["a" * length, "https://***@localhost/m"]


def test_a_driver_that_repeats_the_password_out_of_its_place(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", "dapi-token")
    error = ValueError("Bad port 'Öpen sesame', sent as %C3%96pen+sesame with dapi-token.")
    assert why_not(error, "mysql://ann:%C3%96pen%20sesame@localhost/x") == "Bad port '***', sent as *** with ***."


# Where a parser takes the user for the host, that is loopback too.
@pytest.mark.parametrize(
    "uri",
    [
        "http://ann:open sesame@{address}",
        "http://{address}/sesame@{address}",
        "http://{host}:sesame/x@{address}",
        "http://{host}:sesame#x@{address}",
        "http://{address}/?t=sesame",
        "postgresql://ann:x@{host}:sesame@{address}/runs",
        "mssql+pyodbc:///?odbc_connect=SERVER={host},{port};PWD=open sesame",
        "htp://ann:open sesame@{address}",
    ],
)
@pytest.mark.integration
def test_a_store_that_fails_shows_no_password(uri, monkeypatch, caplog):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with socket.socket() as down:
        down.bind((LOOPBACK, 0))
        port = down.getsockname()[1]
        keys = config(tracking={"uri": uri.format(address=f"{LOOPBACK}:{port}", host=LOOPBACK, port=port)})
        (failure,) = hs.records(keys, output="out", **ledger(300)).failures
        with pytest.raises(hs.InputError, match="MLflow cannot find the run") as caught:
            hs.reserve(keys | {"previous": "0" * 32}, **ledger(300))
    assert "sesame" not in failure + caplog.text + "".join(traceback.format_exception(caught.value))
    assert not [path for path in Path("out").rglob("*") if path.is_file() and b"sesame" in path.read_bytes()]
