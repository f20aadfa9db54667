"""Inputs and outputs on a file system that only Spark can open."""

import gzip
from pathlib import Path

import pandas as pd
import pytest
from books import assert_same, config, ledger
from chunks import mount_lake, read

import hirem_spark as hs
from hirem_spark.engines.spark import reading

LAKE = "viewfs://lake/data"


@pytest.fixture(scope="module")
def lake(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake")
    mount_lake(spark, "lake", folder)
    book = ledger(1500)
    book["claims"].to_parquet(folder / "claims [1]", partition_cols=["type"], coerce_timestamps="us")
    book["payments"].to_csv(folder / "payments.csv", index=False)
    return folder


SOURCES = {"claims": f"{LAKE}/claims [1]", "payments": f"{LAKE}/pay*.csv", "covariates": ["type"]}


@pytest.mark.integration
def test_the_stages_a_stored_model_and_a_bridge(spark, lake, store):
    keys = config(input=SOURCES, engine="spark", report=True, tracking={"uri": store})
    for job in (hs.records, hs.fit, hs.project):
        results = job(keys, output=f"{LAKE}/2016 [a]")
    assert results.output == f"{LAKE}/2016 [a]" and results.run_id and not results.failures
    assert_same(hs.reserve(config(), output="2016", **ledger(1500)), results, ["reserve", "claim_reserves"])
    assert len(pd.read_excel(lake / "2016 [a]/reserve.xlsx", "Claims")) > 200
    assert not list((lake / "2016 [a]").glob(".hirem-spark-staging*"))

    def later(earlier):
        return {"evaluation_date": "2017-12-31", "previous": earlier, "projection": {"model": earlier, "paths": 5}}

    moved = hs.project(keys | later(results.output))
    assert_same(hs.project(config(**later("2016")), **ledger(1500)), moved, ["reserve", "bridge"])


@pytest.mark.integration
def test_large_files_and_a_backtest(spark, lake, monkeypatch):
    monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", 100)
    keys = config(backtest={"dates": ["2015-12-31", "2016-12-31"], "horizon": 1})
    hs.backtest(keys | {"input": SOURCES, "engine": "spark"}, output=f"{LAKE}/backtest")
    assert_same({"backtest": pd.read_parquet(lake / "backtest/backtest")}, hs.backtest(keys, **ledger(1500)))


@pytest.mark.integration
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"output": "nosuch://lake/out"}, "Spark cannot reach 'nosuch://lake/out'"),
        (
            {"input": {"claims": "nosuch://lake/a", "payments": "nosuch://lake/b"}},
            "Spark cannot read 'nosuch://lake/a'",
        ),
        ({"output": f"{LAKE}/out", "engine": "local"}, "Only Spark can reach"),
        ({"output": "s3a://key:se/cret@bucket/out"}, "holds a credential"),
        ({"previous": "wasbs://box@account/out?sig=cret"}, "holds a credential"),
    ],
)
def test_a_uri_that_cannot_be_used(spark, keys, message):
    with pytest.raises(hs.InputError, match=message) as caught:
        hs.reserve(config(input={"simulated": {"claims": 100}}, engine="spark") | keys)
    assert "cret" not in str(caught.value)


def test_the_local_engine_opens_a_file_uri():
    for name, frame in ledger(300).items():
        frame.to_csv(f"{name}.csv", index=False)
    sources = {name: f"file://{Path.cwd()}/{name}.csv" for name in ("claims", "payments")}
    results = hs.records(config(input=sources), output=f"file:{Path.cwd()}/out")
    assert results.output == Path.cwd() / "out"
    assert pd.read_parquet("out/triangles").equals(results["triangles"])


@pytest.mark.integration
@pytest.mark.parametrize("scheme", ["", "file:"])
def test_a_delta_folder_is_not_read_as_parquet(spark, scheme):
    ledger(100)["claims"].to_parquet("claims", partition_cols=["type"])
    Path("claims/_delta_log").mkdir()
    Path("claims/_delta_log/0.json").write_text("{}")
    sources = dict.fromkeys(("claims", "payments"), f"{scheme}{Path.cwd()}/claims")
    with pytest.raises(hs.InputError, match="is a Delta table"):
        hs.records(config(input=sources, engine="spark"))


@pytest.mark.integration
@pytest.mark.parametrize(("zone", "session"), [("Europe/Brussels", "UTC"), ("UTC", "America/Lima")])
def test_a_large_files_timestamps_keep_their_zone(spark, lake, monkeypatch, zone, session):
    monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", 100)
    book = ledger(1500)
    payments = book["payments"].assign(date=book["payments"]["date"].dt.tz_localize(zone))
    payments.to_parquet(lake / "zoned.parquet", coerce_timestamps="us")
    spark.conf.set("spark.sql.session.timeZone", session)
    try:
        results = hs.records(config(input={"payments": f"{LAKE}/zoned.parquet"}, engine="spark"), claims=book["claims"])
    finally:
        spark.conf.set("spark.sql.session.timeZone", "UTC")
    assert_same(hs.records(config(), **book), results, ["triangles"])


@pytest.mark.integration
@pytest.mark.parametrize("files", ["d/part.parquet", "d/x7/part.parquet", "d/year=2020/part.parquet"])
@pytest.mark.parametrize("path", ["", "/*/", "/d"])
def test_a_delta_log_is_found_in_any_folder_of_a_uri(spark, lake, tmp_path, files, path):
    root = lake / tmp_path.name
    for name in ("a/part.parquet", "b/part.parquet", "c/part.parquet", files, "d/_delta_log/0.json"):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("x")
    with pytest.raises(hs.InputError, match=f"{root.name}/d is a Delta table"):
        read(spark, f"{LAKE}/{root.name}{path}")


@pytest.mark.integration
@pytest.mark.parametrize("opened", [True, False], ids=["by the driver", "by Spark alone"])
def test_a_large_parquet_file_is_known_by_its_content(spark, lake, monkeypatch, opened):
    monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", 1)
    if not opened:
        monkeypatch.setattr(reading, "find_opener", lambda *_: None)
    pd.DataFrame({"amount": [1.5, 2.5]}).to_parquet(lake / "000000_0")
    found = read(spark, f"{LAKE}/000000_0")
    assert found.column("amount") == [1.5, 2.5] and found.was_split
    (lake / "text.parquet").write_text("amount\n3\n")
    assert read(spark, f"{LAKE}/text.parquet").column("amount") == ["3"]


@pytest.mark.integration
@pytest.mark.parametrize("name", ["_export.csv", "export"])
def test_a_large_file_that_spark_would_misread_goes_to_one_task(spark, monkeypatch, name):
    monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", 1)
    text = b"amount\n3\n"
    Path(name).write_bytes(text if name.endswith(".csv") else gzip.compress(text))
    assert read(spark, Path.cwd() / name).column("amount") == ["3"]
