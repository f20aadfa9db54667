"""Folders of part files: which are data, and what the folders' names say."""

import errno
import json
import os
from pathlib import Path

import pandas as pd
import pytest
from books import assert_same, config, ledger
from chunks import databricks_folder, mount_lake, read

import hirem_spark as hs
from hirem_spark.engines.spark import listing, reading

SKIPPED = {"superseded_files": 1, "uncommitted_files": 2}
LEFT_BY_SYSTEMS = ["desktop.ini", "Desktop.ini", "Thumbs.db", "ehthumbs.db", ".DS_Store", "line=home_$folder$"]


def partitioned(folder):
    for line in ("home", "motor"):
        databricks_folder(folder / f"line={line}")
    for name in LEFT_BY_SYSTEMS:
        (folder / name).write_text("[.ShellClassInfo]")
        (folder / "line=home" / name).write_text("[.ShellClassInfo]")
    (folder / "_temporary").mkdir()
    pd.DataFrame({"amount": [32]}).to_parquet(folder / "_temporary/part-0.parquet")


def assert_partitions(found):
    assert found.column("amount") == [4, 4, 8, 8]
    assert found.column("line") == ["home", "home", "motor", "motor"]
    assert found.counts == {check: 2 * count for check, count in SKIPPED.items()}


@pytest.mark.parametrize("scheme", ["", "file://"])
@pytest.mark.parametrize("pattern", ["", "/", "/*", "/*/*", "/line=*/part-*.parquet"])
def test_only_committed_files_are_read(tmp_path, scheme, pattern):
    partitioned(tmp_path / "book")
    assert_partitions(read(None, f"{scheme}{tmp_path}/book{pattern}"))


@pytest.fixture(scope="module")
def places(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    partitioned(folder / "book")
    return {"plain": str(folder), "file": f"file:{folder}", "lake": mount_lake(spark, "parts", folder)}


@pytest.mark.integration
def test_spark_reads_the_same_files(spark, places):
    assert_partitions(read(spark, f"{places['lake']}/book/*"))


@pytest.mark.integration
@pytest.mark.parametrize("place", ["plain", "file", "lake"])
@pytest.mark.parametrize("pattern", ["", "/*/*"])
@pytest.mark.parametrize("split", [False, True], ids=["whole", "split"])
def test_spark_by_any_path_whole_and_split(spark, places, monkeypatch, place, pattern, split):
    monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", 1 if split else 2**20)
    found = read(spark, f"{places[place]}/book{pattern}")
    assert_partitions(found)
    assert found.was_split == split


@pytest.mark.integration
@pytest.mark.parametrize("extension", ["csv", "parquet"])
def test_a_job_on_split_files_says_what_it_skipped(spark, monkeypatch, extension):
    monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", 1)
    assert_job_skips_a_failed_write("spark", extension)


def test_a_job_says_what_it_skipped():
    assert_job_skips_a_failed_write("local", "csv")


def assert_job_skips_a_failed_write(engine, extension):
    book = ledger(300)
    payments = book["payments"].assign(date=book["payments"]["date"].dt.date)
    Path("payments").mkdir()
    for write in (1, 2):
        getattr(payments, f"to_{extension}")(f"payments/part-0-tid-{write}-a.{extension}", index=False)
    Path("payments/_started_1").touch()
    results = hs.records(config(input={"payments": "payments"}, engine=engine), claims=book["claims"])
    assert_same(hs.records(config(), **book), results, ["triangles", "reconciliation"])
    check = results["data_checks"].set_index("check").loc["uncommitted_files"]
    assert check["count"] == 1 and check["examples"].endswith(f"part-0-tid-1-a.{extension}")


@pytest.mark.integration
def test_a_name_with_a_colon(spark, tmp_path):
    databricks_folder("book")
    Path("book/part.parquet:Zone.Identifier").write_text("[ZoneTransfer]")
    assert read(None, "book/*").column("amount") == [4, 8]
    with pytest.raises(hs.InputError, match="Name the folder itself"):
        read(spark, f"file:{tmp_path}/book/*")
    assert read(spark, f"file:{tmp_path}/book").column("amount") == [4, 8]


def test_a_file_named_in_full_is_read():
    databricks_folder("book")
    assert read(None, next(Path("book").glob("*failed*"))).column("amount") == [2]


def test_an_empty_marker_commits_nothing():
    databricks_folder("book")
    Path("book/_committed_2").touch()
    assert read(None, "book").column("amount") == [4, 8]


def test_a_committed_file_that_is_gone_stops_the_run():
    databricks_folder("book")
    next(Path("book").glob("*replaced*")).unlink()
    assert read(None, "book").counts == {"uncommitted_files": 2}
    next(Path("book").glob("*overwrite*")).unlink()
    with pytest.raises(hs.InputError, match=r"book lacks 1 of the files.*overwrite.*Copy the folder again"):
        read(None, "book")


def write_amounts(*paths):
    for number, path in enumerate(paths):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(f"amount\n{2**number}\n")


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.integration)])
def read_here(request, tmp_path):
    """On Spark by a URI, which Spark lists itself."""
    if request.param == "local":
        return lambda path: read(None, path)
    session = request.getfixturevalue("spark")
    return lambda path: read(session, f"file:{tmp_path}/{path}")


@pytest.mark.parametrize("path", ["book", "book/*/*.csv"])
def test_a_linked_folder_is_read_and_no_file_twice(read_here, path):
    write_amounts("book/year=2019/a.csv", "archive/a.csv")
    Path("book/year=2018").symlink_to("../archive")
    Path("book/latest").symlink_to("year=2019")
    found = read_here(path)
    assert found.column("amount") == ["1", "2"] and found.column("year") == ["2018", "2019"]
    Path("book/year=2017").symlink_to("../unmounted")
    with pytest.raises(hs.InputError, match=r"Cannot read \S*book/year=2017.*Mend or remove the link"):
        read_here(path)


def test_a_link_that_leads_back_is_not_followed():
    write_amounts("book/a/part.csv")
    Path("book/a/up").symlink_to("..")
    assert read(None, "book").column("amount") == ["1"]


@pytest.mark.parametrize("path", ["book", "book/*", "book/*/*.csv", "book/*/a.csv"])
def test_a_folder_that_cannot_be_listed_stops_the_run(read_here, monkeypatch, path):
    write_amounts("book/year=2019/a.csv", "book/year=2020/a.csv")

    # No permission holds back root, who may be running the tests.
    def locked(listing):
        def refusing(folder):
            if "2020" in str(folder):
                raise PermissionError(errno.EACCES, "Permission denied", folder)
            return listing(folder)

        return refusing

    with monkeypatch.context() as patch:
        patch.setattr(os, "listdir", locked(os.listdir))
        patch.setattr(os, "scandir", locked(os.scandir))
        with pytest.raises(hs.InputError, match=r"Cannot read \S*book/year=2020: Permission denied"):
            read_here(path)


TABLES = {
    "a Delta table": ("data/a.csv", "_delta_log/0.json"),
    "the output of a stream": ("data/a.csv", "_spark_metadata/0"),
    "a Hudi table": ("data/a.csv", ".hoodie/hoodie.properties"),
    "an Iceberg table": ("data/year=2020/a.csv", "metadata/00001-9f.metadata.json"),
    "a Paimon table": ("data/bucket-0/a.csv", "snapshot/LATEST"),
}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_with_dead_files_is_not_read_as_a_folder(read_here, kind):
    write_amounts(*(f"book/{name}" for name in TABLES[kind]))
    with pytest.raises(hs.InputError, match=f"book is {kind}.*Give it as a `table`"):
        read_here("book/data")


def test_a_table_is_known_by_its_folders_names_and_behind_a_link():
    write_amounts("hive/base_0000005/a.csv", "book/data/a.csv", "book/_delta_log/0.json")
    Path("linked").symlink_to("book/data")
    for path, kind in (("hive", "a transactional Hive table"), ("linked", "a Delta table")):
        with pytest.raises(hs.InputError, match=kind):
            read(None, path)


def test_an_exports_own_folders_are_no_tables_log(read_here):
    write_amounts("book/data/a.csv", "book/metadata/columns.json", "book/snapshot/2020.csv")
    assert read_here("book/data").column("amount") == ["1"]


@pytest.mark.integration
def test_a_streams_output_is_read_as_the_message_says(spark, tmp_path, monkeypatch):
    write_amounts("source/a.csv")
    rows = spark.readStream.schema("amount int").option("header", True).csv(str(tmp_path / "source"))
    writer = rows.writeStream.option("checkpointLocation", str(tmp_path / "checkpoint")).trigger(availableNow=True)
    writer.start(str(tmp_path / "sink"), format="parquet").awaitTermination()
    pd.DataFrame({"amount": [32]}, dtype="int32").to_parquet("sink/part-of-a-failed-batch.parquet")
    write_amounts("iceberg/data/a.csv", "iceberg/metadata/v1.metadata.json", "own/data/a.csv", "own/metadata/a.json")
    lake = mount_lake(spark, "tables", tmp_path)
    for opener in (listing.find_opener, lambda *_: None):
        monkeypatch.setattr(listing, "find_opener", opener)
        for path, kind in (("sink", "the output of a stream"), ("iceberg/data", "an Iceberg table")):
            with pytest.raises(hs.InputError, match=kind):
                read(spark, f"{lake}/{path}")
        assert read(spark, f"{lake}/own/data").column("amount") == ["4"]
    assert read(spark, table=f"parquet.`{tmp_path}/sink`").column("amount") == [1]


@pytest.mark.parametrize("content", ['{"added": ["part', "[]", json.dumps({"added": []})])
def test_a_damaged_marker_stops_the_run(content):
    databricks_folder("book")
    Path("book/_committed_3").write_text(content)
    with pytest.raises(hs.InputError, match="_committed_3 is damaged"):
        read(None, "book")


def test_nothing_committed():
    databricks_folder("book")
    with pytest.raises(hs.InputError, match="from a write that did not finish"):
        read(None, "book/*failed*")


def test_hidden_names_that_are_data():
    for folder in ("_raw/_year=2020", "_raw/_year=20%3D21"):
        Path(folder).mkdir(parents=True)
        Path(folder, "part.csv").write_text("amount\n1\n")
    for path in ("_raw", "_r*", "_raw/*/part.csv"):
        assert read(None, path).column("_year") == ["2020", "20=21"]


@pytest.mark.integration
@pytest.mark.parametrize("engine", ["local", "spark"])
def test_stored_results_with_a_file_managers_leavings(engine, request):
    if engine == "spark":
        request.getfixturevalue("spark")
    for name, frame in ledger(600).items():
        frame.to_csv(f"{name}.csv", index=False)
    sources = {"claims": "claims.csv", "payments": "payments.csv", "covariates": ["type"]}
    keys = config(input=sources, engine=engine, projection={"paths": 4})
    first = hs.reserve(keys, output="out")
    later = keys | {"evaluation_date": "2017-12-31", "previous": "out"}
    expected = hs.reserve(later | {"engine": "local"})
    for folder in [Path("out"), *Path("out").iterdir()]:
        for name in LEFT_BY_SYSTEMS[:3] if folder.is_dir() else ():
            (folder / name).write_text("[.ShellClassInfo]")
    assert_same(expected, hs.reserve(later), ["bridge"])
    again = hs.project(keys | {"report": True}, output="out")
    assert_same(first, again, ["reserve"])
    assert not again.failures
