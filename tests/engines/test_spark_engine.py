"""What the Spark engine owes a cluster: rows of bounded size, results that outlast the job, and tables Delta takes."""

import gc
import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from books import PLAIN, assert_same, config, ledger
from pyspark import SparkConf
from services import ROOT, call

import hirem_spark as hs
from hirem_spark.engines.locations import MountedPath
from hirem_spark.engines.spark import wire
from hirem_spark.engines.spark.catalog import Catalog
from hirem_spark.engines.spark.cluster import Cluster
from hirem_spark.engines.spark.engine import SparkEngine


def noise(rows, seed=0):
    """Eight bytes a row, which do not compress."""
    return pd.DataFrame({"noise": np.random.default_rng(seed).integers(2**63, size=rows)})


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.any_version
def test_text_with_gaps_and_unused_levels_travels_as_it_is(rows):
    text = pd.Categorical(["b", None, "a"], pd.Index(["b", "unused", "a"], dtype=object))
    frame = pd.DataFrame({"dev": np.int16([1, 2, 3]), "text": text, "paid": [1.5, np.nan, 0]})[:rows]
    pd.testing.assert_frame_equal(wire.decode(wire.encode(frame)), frame, check_categorical=bool(rows))


@pytest.mark.parametrize("rows", [0, 2])
@pytest.mark.any_version
def test_text_without_any_level_travels_too(rows):
    frame = pd.DataFrame({"text": pd.Categorical([None] * rows, pd.Index([], dtype=object))})
    text = wire.decode(wire.encode(frame))["text"]
    assert text.isna().sum() == len(text) == rows and text.cat.categories.empty


def test_pieces_are_joined_in_any_order(monkeypatch):
    monkeypatch.setattr(wire, "ROW_BYTES", 1000)
    frames = {"a": noise(500), "b": noise(500, 1), "small": noise(1)}
    rows = list(wire.to_rows("", [((), name, frame) for name, frame in frames.items()]))
    assert len(rows) == 11 and max(len(row.payload) for row in rows) == 1000
    joined = {row.name: wire.decode(row.payload) for row in wire.joined(rows[::2] + rows[1::2])}
    assert all(joined[name].equals(frame) for name, frame in frames.items())
    with pytest.raises(RuntimeError, match="pieces of one part"):
        list(wire.joined(rows[1:]))


@pytest.mark.integration
def test_a_part_larger_than_a_row_reaches_every_task_whole(spark, tmp_path):
    """At the real limit, where Spark reads the stored pieces in different tasks."""
    engine = SparkEngine(spark)

    def large():
        return pd.DataFrame({"noise": np.random.default_rng(0).integers(2**63, size=9_000_000)})

    def total(key, frames):
        yield key, "total", frames["noise"].sum().to_frame("sum")

    with engine.working_in(MountedPath(tmp_path / "scratch")):
        seed = engine.send([((), "seed", noise(1))])
        kept = engine.keep(engine.map(seed, lambda key, _: [(key, "noise", large())]))
        sizes = sorted(row[0] for row in kept.selectExpr("length(payload)").collect())
        assert len(sizes) == 2 and sizes[1] == wire.ROW_BYTES
        assert engine.collect(engine.map(kept, total))["total"]["sum"].tolist() == [large()["noise"].sum()]


def with_startup_code(folder, code, program):
    """Run a program in which the driver and Spark's workers all start with the code."""
    (folder / "startup").mkdir()
    (folder / "startup/sitecustomize.py").write_text(code)
    return call(sys.executable, "-c", program, PYTHONPATH=f"{folder / 'startup'}:{ROOT}:{ROOT / 'tests'}")


IN_SMALL_ROWS = """
from dataclasses import replace
import hirem_spark as hs
from books import config, ledger
from hirem_spark.engines.spark.cluster import Cluster

hs.reserve(config(engine="spark"), output="kept", **ledger(600))
of = Cluster.of
Cluster.of = lambda spark: replace(of(spark), on_one_machine=False)
hs.reserve(config(engine="spark"), output="cached", **ledger(600))
"""


@pytest.mark.integration
def test_small_rows_change_no_number(tmp_path):
    with_startup_code(tmp_path, "from hirem_spark.engines.spark import wire\nwire.ROW_BYTES = 3000\n", IN_SMALL_ROWS)
    names = ["reserve", "coefficients", "records", "claim_reserves"]
    for folder in ("kept", "cached"):
        assert_same({name: pd.read_parquet(f"{folder}/{name}") for name in names}, hs.reserve(config(), **ledger(600)))


NO_OPENMP = """
import ctypes

load = ctypes.cdll.LoadLibrary

def without_openmp(name):
    if "lightgbm" in str(name):
        raise OSError("libgomp.so.1: cannot open shared object file: No such file or directory")
    return load(name)

ctypes.cdll.LoadLibrary = without_openmp
"""
BOTH_MODELS = """
import hirem_spark as hs
from books import config, ledger, with_layer

TREES = {"learner": "gbm", "formula": None, "covariates": ["dev"], "params": {"trees": 3, "depth": 1, "shrinkage": 0.3}}
for engine in ("local", "spark"):
    hs.reserve(config(engine=engine), output=engine, **ledger(600))
    try:
        hs.fit(config(engine=engine, models=[with_layer(2, **TREES)]), **ledger(600))
    except hs.InputError as error:
        print(error)
"""


@pytest.mark.integration
def test_without_openmp_only_a_gbm_stops(tmp_path):
    said = with_startup_code(tmp_path, NO_OPENMP, BOTH_MODELS)
    assert said.count("A GBM needs LightGBM, which does not load: libgomp.so.1") == 2 and "Traceback" not in said
    assert pd.read_parquet("spark/reserve").equals(pd.read_parquet("local/reserve"))


def test_a_stored_gbm_without_lightgbm(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    hs.reserve(config(models=[PLAIN]), **ledger(300))
    stored = str(Path(__file__).parents[1] / "stored/model_format_1.json")
    with pytest.raises(hs.InputError, match=r"A GBM needs LightGBM.*libgomp1"):
        hs.project(config(projection={"model": stored, "ibnr": False}), **ledger(300))


@pytest.mark.integration
def test_the_engine_lets_go_of_a_table(spark):
    engine = SparkEngine(spark)
    table = engine.table(engine.send([((), "noise", noise(1))]), pa.schema([("noise", pa.int64())]), pd.DataFrame)
    assert len(engine.recipes) == 1
    del table
    gc.collect()
    assert not engine.recipes


@pytest.mark.integration
@pytest.mark.parametrize("setting", ["spark.submit.deployMode=cluster", "spark.kubernetes.submitInDriver=true"])
def test_cluster_deploy_mode_refuses_the_drivers_own_disk(spark, monkeypatch, setting):
    monkeypatch.setattr(spark.sparkContext, "getConf", lambda: SparkConf(loadDefaults=False).set(*setting.split("=")))
    with pytest.raises(hs.InputError, match=r"In cluster deploy mode, \S+out is on the driver's own disk"):
        hs.records(config(engine="spark"), output="out", **ledger(100))
    assert not Path("out").exists()


@pytest.mark.integration
def test_cluster_deploy_mode_takes_a_folder_that_every_node_sees(spark, tmp_path_factory):
    cluster = Cluster(spark, width=1, driver_is_temporary=True)
    cluster.check_output(tmp_path_factory.mktemp("mounted"), has_tables=False)
    # Each process finds its own working directory here.
    Path("own").mkdir()
    with pytest.raises(hs.InputError, match="on the driver's own disk"):
        cluster.check_output(Path("/proc/self/cwd/own"), has_tables=False)


def test_cluster_deploy_mode_only_warns_when_the_catalog_keeps_the_results(caplog):
    Cluster(None, width=1, driver_is_temporary=True).check_output(Path.cwd() / "out/new", has_tables=True)
    assert "would be lost when the job ends" in caplog.text


def test_databricks_warns_of_an_output_that_goes_with_the_compute(monkeypatch, caplog):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "15.4")
    with caplog.at_level(logging.WARNING):
        for folder in ("/Volumes/a/b/c/out/new", "/Workspace/Users/me/out/new", "/databricks/driver/out/new"):
            Cluster(None, width=1).check_output(Path(folder), has_tables=False)
    assert [message.split()[0] for message in caplog.messages] == ["/databricks/driver/out"]


@pytest.fixture
def delta(spark, monkeypatch, tmp_path):
    """A schema with Delta's rules for names: a writer's option makes a property of a new table, and never goes."""
    from pyspark.sql import DataFrameWriter

    option, save = DataFrameWriter.option, DataFrameWriter.saveAsTable
    key = "delta.columnMapping.mode"

    def noted(writer, name, value):
        writer.asks_for_mapping = getattr(writer, "asks_for_mapping", False) or (name, value) == (key, "name")
        return option(writer, name, value)

    def checked(writer, name):
        mapped = writer.asks_for_mapping
        if spark.catalog.tableExists(name):
            assert mapped == (key in dict(spark.sql(f"SHOW TBLPROPERTIES {name}").collect()))
        assert mapped or not set("".join(writer._df.columns)) & set(" ,;{}()\n\t=")
        save(writer, name)
        if mapped:
            spark.sql(f"ALTER TABLE {name} SET TBLPROPERTIES ('{key}' = 'name')")

    monkeypatch.setattr(DataFrameWriter, "option", noted)
    monkeypatch.setattr(DataFrameWriter, "saveAsTable", checked)
    spark.sql(f"CREATE SCHEMA delta_rules LOCATION '{tmp_path}/schema'")
    yield "delta_rules"
    spark.sql("DROP SCHEMA delta_rules CASCADE")


@pytest.mark.integration
def test_catalog_tables_keep_the_users_column_names(spark, delta):
    catalog = Catalog(spark, delta, "reserve")
    odd = ["Vehicle Type", "a,b;c", "size (m2)", "{x}=y", "tab\tline\n", "v1.0 `raw`"]
    for columns in (["plain"], odd, ["plain"]):
        catalog.save({"records": pd.DataFrame([range(len(columns))], columns=columns)}, ["records"])
        table = spark.table(f"{delta}.records")
        assert table.columns == columns and list(table.first()) == list(range(len(columns)))


@pytest.mark.integration
def test_output_tables_with_a_space_in_a_covariates_name(spark, delta):
    book = ledger(300)
    book["claims"] = book["claims"].rename(columns={"type": "Claim type (main)"})
    keys = config(input={"covariates": ["Claim type (main)"]}, models=["chain_ladder"])
    results = hs.records(keys | {"engine": "spark", "output_tables": delta}, **book)
    assert not results.failures
    assert_same({"records": spark.table(f"{delta}.records")}, hs.records(keys, **book))
    assert not spark.sql(f"SHOW TBLPROPERTIES {delta}.triangles").where("key LIKE 'delta%'").count()
