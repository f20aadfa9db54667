"""What is about single claims reaches MLflow only on request, and then in the user's own folder."""

import json
import socket
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib import import_module
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest
from books import PLAIN, config, ledger

import hirem_spark as hs
from hirem_spark.config.schema import Tracking
from hirem_spark.storage import unlogged
from hirem_spark.storage.mlflow_runs.run_logging import experiment_id
from hirem_spark.storage.without_claims import masked_config, masked_message, masked_model

backtest = import_module("hirem_spark.workflows.backtest")
MARK = "SECRET"
BY_CLAIM = {"records", "claim_states", "claim_reserves", "paths", "movers"}


def contents(file):
    if file.suffix == ".parquet":
        return pd.read_parquet(file).to_csv()
    if file.suffix == ".xlsx":
        with zipfile.ZipFile(file) as book:
            return "".join(book.read(name).decode() for name in book.namelist())
    return file.read_text(encoding="utf-8")


@pytest.fixture
def sent(monkeypatch):
    """The text of all that the last run would have sent to MLflow, by the artifact's name."""
    texts = {}

    def log_run(settings, entry, tags, artifacts):
        if settings.experiment == "down":
            raise OSError("no answer")
        texts.clear()
        texts["entry"] = repr(entry)
        for file in Path(artifacts).rglob("*.*"):
            texts[file.parent.name if file.suffix == ".parquet" else file.name] = contents(file)
        return "0" * 32

    monkeypatch.setattr(unlogged, "log_run", log_run)
    monkeypatch.setattr("hirem_spark.storage.mlflow_runs.logging_process._may_fork", lambda: False)
    return texts


def showing_claims(sent):
    return {name for name, text in sent.items() if MARK in text}


def marked_book():
    book = {name: rows.assign(claim_id=MARK + rows["claim_id"].astype(str)) for name, rows in ledger(600).items()}
    # A finding, whose example is a claim.
    book["payments"].loc[0, "amount"] *= -1
    return book


def judged(book, **keys):
    closed = book["claims"].query("settlement_date < '2015-01-01'")["claim_id"].tolist()
    judgement = {
        "exclude": {"claims": closed[:2], "reason": f"The {MARK} family"},
        "claim_reserves": {"claims": closed[2], "amount": 900, "reason": f"Mr {MARK} appeals"},
    }
    keys["input"] = {"covariates": ["type"], "filter": {"exclude": {"claim_id": closed[3]}}}
    return config(models=[PLAIN], judgement=judgement, projection={"paths": 4, "claim_paths": 1}, **keys)


@pytest.mark.integration
def test_by_default_nothing_that_is_logged_shows_a_claim(sent):
    book = marked_book()
    hs.reserve(judged(book), output="first", **book)
    keys = judged(book, tracking={}, report=True, previous="first", evaluation_date="2017-12-31")
    assert not hs.reserve(keys, output="out", **book).failures
    assert not showing_claims(sent) and not sent.keys() & BY_CLAIM
    assert {"report.html", "reserve.xlsx", "reserve", "notes", "judgement", "data_checks", "movement"} <= sent.keys()
    assert "The reserve of claim (withheld) is set to 900" in sent["report.html"]
    assert MARK in contents(Path("out/report.html")) and MARK in contents(Path("out/reserve.xlsx"))
    assert not Path("out/without_claims").exists()


@pytest.mark.integration
@pytest.mark.parametrize("claim_tables", [False, True])
def test_a_job_without_an_output_folder(sent, claim_tables):
    book = marked_book()
    assert not hs.reserve(judged(book, tracking={"claim_tables": claim_tables}), **book).failures
    expected = BY_CLAIM - {"movers"} | {"entry", "config.yaml", "plain.json", "notes", "judgement", "data_checks"}
    assert showing_claims(sent) == (expected if claim_tables else set())


@pytest.mark.integration
def test_a_run_that_is_logged_later_follows_the_settings_of_log(sent):
    book = marked_book()
    assert hs.reserve(judged(book, tracking={"experiment": "down"}, report=True), output="out", **book).failures
    waiting = Path("out/unlogged-reserve.json")
    stored = json.loads(waiting.read_text())
    hs.log({}, output="out")
    assert not showing_claims(sent) and "report.html" in sent

    waiting.write_text(json.dumps(stored))
    hs.log({"tracking": {"claim_tables": True}}, output="out")
    assert {"records", "claim_reserves", "report.html", "reserve.xlsx"} <= showing_claims(sent)

    del stored["without_claims"]
    waiting.write_text(json.dumps(stored | {"format_version": 1}))
    hs.log({}, output="out")
    assert not showing_claims(sent) and "reserve" in sent and "report.html" not in sent


@pytest.mark.integration
def test_a_model_that_is_applied_later_does_not_name_the_claims_of_its_fit(sent):
    book = marked_book()
    hs.reserve(judged(book), output="first", **book)
    keys = config(tracking={}, report=True, projection={"paths": 4, "model": "first"})
    assert not hs.project(keys, output="out", **book).failures
    assert "report.html" in sent and not showing_claims(sent)


@pytest.mark.integration
def test_a_backtest_does_not_name_the_claim_that_failed_a_date(sent, monkeypatch):
    evaluate = backtest._Dates.evaluate

    def failing(self, engine, group, methods):
        if group == "2016-12-31":
            raise hs.InputError(f"claim '{MARK}1' has two rows.")
        return evaluate(self, engine, group, methods)

    monkeypatch.setattr(backtest._Dates, "evaluate", failing)
    book = marked_book()
    dates = {"dates": ["2015-12-31", "2016-12-31"], "horizon": 1}
    keys = config(models=[PLAIN], tracking={}, report=True, backtest=dates, input=judged(book)["input"])
    assert MARK in hs.backtest(keys, output="out", **book).failures[0]
    assert {"fits", "report.html"} <= sent.keys() and not showing_claims(sent)
    assert MARK in contents(Path("out/report.html"))


@pytest.mark.integration
def test_previous_as_a_run_without_its_claims_says_what_to_do():
    book = ledger(600)
    keys = config(models=["chain_ladder"], tracking={})
    old = hs.reserve(keys, output="old", **book)
    later = keys | {"evaluation_date": "2017-12-31", "tracking": {"enabled": False}}
    with pytest.raises(hs.InputError, match=r"Name that run's output folder.*claim_tables: true"):
        hs.reserve(later | {"previous": old.run_id}, **book)
    assert "movement" in hs.reserve(later | {"previous": "old"}, **book)


def test_a_filter_on_the_users_own_id_column_is_withheld():
    rules = {"exclude": {"claim no": ["7"], "line": ["7"]}}
    given = {"claims": {"columns": {"claim_id": "Claim_No"}}, "filter": rules}
    assert masked_config({"input": given})["input"]["filter"] == {
        "exclude": {"claim no": ["(withheld)"], "line": ["7"]}
    }
    stored = {"reading": {"input": given, "excluded": ["claims 7"]}, "levels": ["claim 7", "claim '7'"]}
    masked = json.loads(masked_model(json.dumps({"members": [stored]})))["members"][0]
    assert masked["reading"]["input"]["filter"] == {"exclude": {"line": ["7"]}}
    assert masked["reading"]["excluded"] == ["(withheld)"] and masked["levels"] == stored["levels"]


@pytest.mark.parametrize("form", [{}, {"indent": 2}, {"separators": (",", ":")}])
def test_every_reading_in_a_model_is_masked_however_the_file_is_laid_out(form):
    def model(excluded):
        member = {"reading": {"input": {}, "excluded": [excluded]}, "levels": ['"reading": {']}
        return {"members": [member, member], "segments": {"reading": {"weights": {}}}}

    assert json.loads(masked_model(json.dumps(model("claims 7"), **form))) == model("(withheld)")


def test_an_id_is_hidden_in_a_message_and_no_figure_with_it():
    said = "Claim 'O'Neil 7' is set to 7, and claim '7' to 'case_reserve'."
    assert masked_message(said) == "Claim (withheld) is set to 7, and claim (withheld) to 'case_reserve'."


@pytest.fixture
def workspace(monkeypatch):
    """A stand-in for Databricks on this machine, which knows one token."""

    class Workspace(BaseHTTPRequestHandler):
        def do_GET(self):
            is_known = self.path == "/api/2.0/preview/scim/v2/Me" and self.headers["Authorization"] == "Bearer ann"
            self.send_response(200 if is_known else 403)
            self.end_headers()
            self.wfile.write(b'{"userName": "ann@example.com"}' if is_known else b"{}")

    server = HTTPServer(("127.0.0.1", 0), Workspace)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setenv("DATABRICKS_HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("DATABRICKS_TOKEN", "ann")
    # So that no other source of credentials is tried.
    monkeypatch.setenv("DATABRICKS_AUTH_TYPE", "pat")
    elsewhere = []
    resolve = socket.getaddrinfo

    def only_the_stand_in(host, port, *rest, **keys):
        if (host, port) != server.server_address:
            elsewhere.append((host, port))
            raise OSError("Only the stand-in may be called.")
        return resolve(host, port, *rest, **keys)

    monkeypatch.setattr(socket, "getaddrinfo", only_the_stand_in)
    yield
    server.shutdown()
    server.server_close()
    assert not elsewhere


@pytest.mark.integration
@pytest.mark.any_version
def test_on_databricks_the_experiment_is_in_the_users_own_folder(workspace, monkeypatch):
    def made(**settings):
        client = Mock(get_experiment_by_name=lambda _: None, create_experiment=lambda name, _: name)
        return experiment_id(client, Tracking(**settings), "databricks", None)

    assert made() == "/Users/ann@example.com/hirem-spark"
    assert made(experiment="motor") == "/Users/ann@example.com/motor"
    monkeypatch.setenv("DATABRICKS_TOKEN", "unknown")
    assert made(experiment="/Shared/motor") == "/Shared/motor"
    with pytest.raises(hs.InputError, match=r"Set tracking\.experiment to a path"):
        made()
