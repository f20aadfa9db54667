"""A Spark Connect server in ANSI mode, under the rules of Databricks' serverless compute.

A process cannot have a Connect session and a classic one, so these tests run in one of their own.
"""

import ast
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml
from books import LOSS_RUNS, PLAIN, assert_same, config, figure, ledger, loss_runs
from chunks import databricks_folder, read
from services import LOOPBACK, ROOT, SPARK_SETTINGS, TOOLS, call, free_port, running, spark_home

import hirem_spark as hs
from hirem_spark.development.building import read as reading
from hirem_spark.engines.locations import MountedPath
from hirem_spark.engines.spark import reading as spark_reading
from hirem_spark.engines.spark import wire
from hirem_spark.engines.spark.engine import SparkEngine

pytestmark = [pytest.mark.integration, pytest.mark.connect]
REFUSED = {
    "dataframe.DataFrame": "cache persist unpersist checkpoint localCheckpoint createGlobalTempView",
    "conf.RuntimeConf": "set unset",
    "catalog.Catalog": "cacheTable uncacheTable clearCache refreshTable refreshByPath setCurrentDatabase",
    "session.SparkSession": "stop addArtifacts copyFromLocalToFs sparkContext _jvm _jsc _jsparkSession",
}


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    """The folder that the server alone knows as viewfs://lake/data."""
    return tmp_path_factory.mktemp("lake")


@pytest.fixture(scope="module")
def address(tmp_path_factory, lake):
    port = free_port()
    settings = SPARK_SETTINGS | {
        "spark.connect.grpc.binding.address": LOOPBACK,
        "spark.connect.grpc.binding.port": port,
        "spark.hadoop.fs.viewfs.mounttable.lake.link./data": lake.as_uri(),
        "spark.sql.ansi.enabled": "true",
        "spark.sql.session.timeZone": "America/Los_Angeles",
        "spark.python.daemon.module": "hirem_spark.engines.spark.daemon",
    }
    command = [spark_home() / "bin/spark-submit", "--master", "local[2]"]
    command += [word for key, value in settings.items() for word in ("--conf", f"{key}={value}")]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    variables = {"SPARK_HOME": str(spark_home()), "PYSPARK_PYTHON": sys.executable}
    with running(command, tmp_path_factory.mktemp("server"), port, **variables):
        yield f"sc://{LOOPBACK}:{port}"


@pytest.fixture(scope="module")
def session(address):
    from pyspark.sql import SparkSession

    remote = SparkSession.builder.remote(address).getOrCreate()
    remote.sql("CREATE SCHEMA books")
    for name, frame in ledger().items():
        dates = {column: frame[column].dt.date for column in frame if column.endswith("date")}
        remote.createDataFrame(frame.assign(**dates)).write.saveAsTable(f"books.{name}")
    yield remote
    remote.stop()


@pytest.fixture
def refusals(session, monkeypatch):
    """Attempts are recorded, so that one which the product catches still fails the test."""
    found, sql = [], type(session).sql

    def refuse(name):
        def attempt(*_):
            found.append(name)
            raise RuntimeError(f"Serverless compute refuses {name}.")

        return attempt

    def checked_sql(self, query, *arguments, **keys):
        if re.match(r"\s*(CACHE|UNCACHE|REFRESH|SET|RESET|USE)\b", query, re.I):
            refuse(query)()
        return sql(self, query, *arguments, **keys)

    for owner, names in REFUSED.items():
        for name in names.split():
            monkeypatch.setattr(f"pyspark.sql.connect.{owner}.{name}", property(refuse(name)), raising=False)
    monkeypatch.setattr("pyspark.sql.connect.dataframe.DataFrame.rdd", property(refuse("rdd")))
    monkeypatch.setattr(type(session), "sql", checked_sql)
    return found


@pytest.fixture
def serverless(session, refusals):
    before = session.conf.getAll
    assert before["spark.sql.ansi.enabled"] == "true"
    yield session
    assert not refusals and session.conf.getAll == before and session.range(3).count() == 3


def test_the_guard_sees_a_refused_call(session, refusals):
    with pytest.raises(RuntimeError, match="refuses cache"):
        session.range(1).cache()
    assert refusals == ["cache"]


def notebook(name, spark, **widgets):
    text, shown = (ROOT / f"jobs/notebooks/{name}.py").read_text(), []
    assert text.startswith("# Databricks notebook source\n")
    fields = SimpleNamespace(text=lambda name, default, _: widgets.setdefault(name, default), get=widgets.__getitem__)
    names = {
        "spark": spark,
        "dbutils": SimpleNamespace(widgets=fields, library=SimpleNamespace(restartPython=lambda: None)),
        "display": lambda table: shown.append(table if isinstance(table, pd.DataFrame) else table.toPandas()),
    }
    for cell in text.split("# COMMAND ----------"):
        exec(compile(ast.parse(cell), name, "exec"), names)
    assert names["results"].run_id and not names["results"].failures and names["results"]._repr_html_()
    assert shown and all(len(table) for table in shown)
    return names["results"], names["config"] | {
        "engine": "local",
        "output_tables": None,
        "tracking": {"enabled": False},
    }


def volume(name):
    """Like a volume, a `file:` URI is for the driver and the executors alike."""
    return f"file:{Path.cwd() / name}"


def test_the_quick_start(serverless):
    results, keys = notebook("quick_start", serverless, claims="3000", output=volume("out"))
    assert_same(hs.reserve(keys), results, ["reserve", "claim_reserves", "records"])


def test_the_quarter_end_notebook(serverless):
    results, keys = notebook("quarter_end", serverless, claims="1500", output=volume("out"))
    assert_same(hs.reserve(keys), results, ["booking", "movement", "emergence", "emergence_claims"])


def test_own_tables_and_the_catalog(serverless):
    serverless.sql("CREATE SCHEMA results")
    sources = {"claims": "books.claims", "payments": "books.payments"}
    _, keys = notebook("own_tables", serverless, **sources, output=volume("out"), schema="results")
    expected = hs.reserve(keys, **ledger())
    names = ["reserve", "claim_reserves", "triangles", "notes"]
    assert_same(expected, {name: serverless.table(f"results.{name}") for name in names}, names)

    with pytest.raises(hs.InputError, match="not written by hirem-spark study"):
        hs.study({"study": {}, "output_tables": "results"}, spark=serverless)
    hs.records(
        keys | {"engine": "spark", "output_tables": "results", "evaluation_date": "2015-12-31"}, spark=serverless
    )
    assert serverless.table("results.triangles").toPandas()["rep_period"].max() == 4
    assert not serverless.catalog.tableExists("results.reserve")


def test_other_peoples_tables_are_never_replaced(serverless):
    keys = {"input": {"simulated": {"claims": 10}}, "tracking": {"enabled": False}}
    with pytest.raises(hs.InputError, match=r"books.\w+ was not written by hirem-spark"):
        hs.simulate(keys | {"output_tables": "books"}, spark=serverless)
    with pytest.raises(hs.InputError, match="create the schema 'nowhere'"):
        hs.simulate(keys | {"output_tables": "nowhere"}, spark=serverless)
    with pytest.raises(hs.InputError, match=r"The input default.records would be replaced"):
        hs.records({"input": {"records": {"table": "default.records"}}, "output_tables": "default"}, spark=serverless)
    assert serverless.table("books.claims").count() == len(ledger()["claims"])


def test_the_backtest_notebook(serverless):
    sources = {"claims": "books.claims", "payments": "books.payments"}
    results, keys = notebook("backtest", serverless, **sources, dates="2015-12-31, 2016-12-31", output=volume("out"))
    assert_same(hs.backtest(keys, **ledger()), results, ["backtest"])


def test_files_on_the_client_and_no_scratch(serverless, monkeypatch):
    monkeypatch.setattr(reading, "BUCKET_RECORDS", 1000)
    loss_runs(300).to_csv("runs.csv", index=False)
    sources = LOSS_RUNS | {"snapshots": {"path": "runs.csv", "closed": ["closed"]}}
    keys = config(input=sources, report=True)
    results = hs.reserve(keys | {"engine": "spark"}, output="out", spark=serverless)
    assert results._records.buckets > 1 and not results.failures
    names = ["reserve", "records", "claim_reserves"]
    assert_same(hs.reserve(keys), {name: pd.read_parquet(f"out/{name}") for name in names}, names)
    model = hs.HierarchicalModel(PLAIN).fit(results)
    assert figure(model.project(results, paths=2), "plain") == figure(results, "plain")


def test_faults_are_input_errors(serverless):
    claims, payments = (serverless.table(f"books.{name}") for name in ("claims", "payments"))
    keys = config(engine="spark")
    with pytest.raises(hs.InputError, match="'soon'"):
        hs.records(keys, claims=claims, payments=payments.selectExpr("claim_id", "amount", "'soon' AS date"))
    with pytest.raises(hs.InputError, match="Spark Connect cannot keep files"):
        hs.records(keys, output="viewfs://lake/out", claims=claims, payments=payments)
    # Each process finds its own working directory here.
    with pytest.raises(hs.InputError, match="The executors do not see"):
        hs.records(keys, output="file:/proc/self/cwd/out", claims=claims, payments=payments)


def test_part_files_whose_markers_the_client_cannot_read(serverless, lake, monkeypatch):
    folder, uri = lake / "parts", "viewfs://lake/data/parts"
    databricks_folder(folder)
    assert read(serverless, f"file:{folder}").column("amount") == [4, 8]
    with pytest.raises(hs.InputError, match="several writes by Databricks"):
        read(serverless, uri)
    for file in [*folder.glob("*-tid-1-*"), *folder.glob("*-tid-4-*"), *folder.glob("*-lost-*")]:
        file.unlink()
    monkeypatch.setattr(spark_reading, "WHOLE_FILE_BYTES", 1)
    found = read(serverless, uri)
    assert found.column("amount") == [4] and found.was_split and found.counts == {"uncommitted_files": 1}
    (folder / "_delta_log").mkdir()
    (folder / "_delta_log/0.json").write_text("{}")
    with pytest.raises(hs.InputError, match="parts is a Delta table"):
        read(serverless, f"{uri}/*.parquet")


def test_a_large_parquet_file_without_an_extension(serverless, lake, monkeypatch):
    monkeypatch.setattr(spark_reading, "WHOLE_FILE_BYTES", 1)
    moments = pd.DataFrame({"date": pd.to_datetime(["2020-12-31 23:00"])})
    moments.to_parquet(lake / "000000_0", use_deprecated_int96_timestamps=True)
    found = read(serverless, "viewfs://lake/data/000000_0", time_zone="Europe/Brussels")
    assert found.column("date") == ["2021-01-01"] and found.was_split
    (lake / "text").write_text("amount\n3\n")
    assert read(serverless, "viewfs://lake/data/text").column("amount") == ["3"]


def test_a_part_larger_than_a_row_may_be(serverless, monkeypatch):
    monkeypatch.setattr(wire, "ROW_BYTES", 10**5)
    frame = pd.DataFrame({"noise": np.random.default_rng(0).integers(2**63, size=200_000)})
    engine = SparkEngine(serverless)
    with engine.working_in(MountedPath.cwd() / "scratch"):
        sent = engine.send([((), "noise", frame)])
        assert sent.selectExpr("max(length(payload))").first()[0] == wire.ROW_BYTES
        for parts in (sent, engine.keep(sent)):
            mapped = engine.map(parts, lambda key, frames: [(key, "noise", frames["noise"])])
            assert engine.collect(mapped)["noise"].equals(frame)


def test_the_bundles_wheel_task(session, address):
    from databricks.sdk.service.jobs import JobSettings

    bundle = yaml.safe_load((ROOT / "jobs/databricks.yml").read_text())
    assert bundle["artifacts"]["wheel"]["dynamic_version"] is True
    job = bundle["resources"]["jobs"]["reserve"]
    # The SDK drops keys that the Jobs API does not know.
    assert JobSettings.from_dict(job).as_dict() == job
    task, values = job["tasks"][0]["python_wheel_task"], {"${var.config}": "a.yaml", "${var.output}": volume("out")}
    sources = {"claims": {"table": "books.claims"}, "payments": {"table": "books.payments"}, "covariates": ["type"]}
    command = [TOOLS / task["entry_point"], *(values.get(word, word) for word in task["parameters"])]
    assert "Cannot read the configuration" in call(*command, status=2, SPARK_REMOTE=address)
    Path("a.yaml").write_text(yaml.safe_dump(config(input=sources, engine=None)))
    call(*command, SPARK_REMOTE=address)
    assert_same({"reserve": pd.read_parquet("out/reserve")}, hs.reserve(config(), **ledger()))
