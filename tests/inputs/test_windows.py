"""Windows, as far as another system can stand in for it."""

import logging
import os
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pandas as pd
import pytest
from books import assert_same, config, ledger
from chunks import read

import hirem_spark as hs
from hirem_spark import paths
from hirem_spark.engines.locations import on_disk
from hirem_spark.engines.spark import reading, session, uris
from hirem_spark.inputs.files.formats import folder_columns


@pytest.fixture
def windows(monkeypatch):
    """For the product alone: the libraries would look for Windows' own modules."""
    monkeypatch.setattr(paths, "sys", SimpleNamespace(platform="win32"))


@pytest.fixture
def laptop(windows, monkeypatch):
    """With pyspark and Java, and no session yet."""
    monkeypatch.setattr(session, "_active_session", lambda: None)
    for name in ("HADOOP_HOME", "PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"):
        monkeypatch.delenv(name, raising=False)


def test_without_winutils_the_default_engine_is_local(laptop, caplog):
    with caplog.at_level(logging.WARNING):
        results = hs.records(config(engine=None), **ledger(100))
    assert "Running on the local engine, because Hadoop's winutils.exe" in caplog.text
    assert isinstance(results["records"], pd.DataFrame)
    with pytest.raises(hs.InputError, match=r"winutils\.exe.*HADOOP_HOME.*or set engine: local"):
        hs.records(config(engine="spark"), **ledger(100))


def test_spark_needs_both_of_hadoops_helpers(laptop, monkeypatch, tmp_path):
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("HADOOP_HOME", str(tmp_path))
    assert "winutils.exe" in session.missing()
    (tmp_path / "bin/winutils.exe").touch()
    (tmp_path / "bin/hadoop.dll").touch()
    assert "hadoop.dll" in session.missing()
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    assert session.missing() is None


def test_spark_connect_needs_neither(laptop, monkeypatch):
    remote = type("SparkSession", (), {"__module__": "pyspark.sql.connect.session"})()
    monkeypatch.setattr(session, "_active_session", lambda: remote)
    assert session.missing() is None


@pytest.mark.integration
def test_a_callers_session_without_winutils(spark, windows):
    with pytest.raises(hs.InputError, match=r"Spark cannot keep files: Hadoop's winutils\.exe"):
        hs.records(config(engine="spark"), spark=spark, **ledger(100))


@pytest.mark.parametrize(
    ("uri", "path"),
    [
        (r"file:C:\My Data\a.csv", r"C:\My Data\a.csv"),
        ("file:C:/My Data/a.csv", r"C:\My Data\a.csv"),
        ("file:/C:/My Data/a.csv", r"C:\My Data\a.csv"),
        ("file://C:/My Data/a.csv", r"C:\My Data\a.csv"),
        ("file:///C:/My%20Data/a.csv", r"C:\My Data\a.csv"),
        ("file:///c%3A/Sch%C3%A4den/100%25.csv", r"C:\Schäden\100%.csv"),
        ("FILE://localhost/C:/a#1.csv", r"C:\a#1.csv"),
        ("file://server/share/My%20Data", r"\\server\share\My Data"),
        ("file:////server/share/a.csv", r"\\server\share\a.csv"),
        ("file://///server/share/a.csv", r"\\server\share\a.csv"),
    ],
)
def test_reading_a_file_uri(windows, uri, path):
    assert PureWindowsPath(on_disk(uri)) == PureWindowsPath(path)


@pytest.mark.parametrize(
    ("path", "uri"),
    [(r"C:\My Data\out [1]", "file:/C:/My Data/out [1]"), (r"\\server\share\out", "file://server/share/out")],
)
def test_making_a_file_uri(windows, path, uri):
    assert uris.spark_uri(PureWindowsPath(path)) == uri
    assert uris.as_spark_spells(PureWindowsPath(path).as_uri()) == uri
    assert PureWindowsPath(on_disk(uri)) == PureWindowsPath(path)


@pytest.mark.integration
def test_hadoop_takes_the_uri_of_a_drive(spark, windows):
    parsed = spark._jvm.org.apache.hadoop.fs.Path(uris.spark_uri(r"C:\My Data\out")).toUri()
    assert (parsed.getScheme(), parsed.getPath()) == ("file", "/C:/My Data/out")


@pytest.mark.parametrize("uri", [r"file:C:\data\a.csv", "file://server/share/a.csv"])
def test_such_a_uri_on_another_system(uri):
    with pytest.raises(hs.InputError, match="names a server or a Windows drive"):
        hs.records(config(input={"claims": uri, "payments": uri}))


@pytest.mark.parametrize(
    "root", [r"C:\a=b\claims", r"C:\a=b\claims\*\*\*", "file:///C:/a%3Db/claims", r"file:C:\a=b\claims"]
)
def test_partition_folders_with_backslashes(windows, root):
    path = r"C:\a=b\claims\line=motor\region=N%2FW\part-0.parquet"
    assert folder_columns(path, root) == {"line": "motor", "region": "N/W"}


def test_partition_folders_on_a_share(windows):
    assert folder_columns(r"\\server\share\claims\line=home\a.csv", "file://server/share/claims") == {"line": "home"}


def encoded_folder():
    """One name is encoded by the URI, and the other is Spark's own encoding of a partition's value."""
    folder = Path.cwd() / "Schäden 2020" / "hour=10%3A00"
    folder.mkdir(parents=True)
    (folder / "a.csv").write_text("amount\n1\n")
    return folder


def test_percent_encoded_uris():
    folder = encoded_folder()
    for uri in (folder.as_uri(), f"file:{folder}", f"{folder.parent.as_uri()}/{folder.name}/*.csv"):
        assert read(None, uri).column("amount") == ["1"]
    assert read(None, folder.parent.as_uri()).column("hour") == ["10:00"]
    results = hs.records(config(), output=(Path.cwd() / "my results").as_uri(), **ledger(100))
    assert results.output == Path.cwd() / "my results"


@pytest.mark.integration
def test_spark_reads_a_percent_encoded_uri(spark):
    assert read(spark, encoded_folder().parent.as_uri()).column("hour") == ["10:00"]


@pytest.mark.integration
def test_spark_reads_names_with_glob_signs_without_escapes(spark, windows, tmp_path):
    for name, text in (("a[1]{x}", "wanted"), ("a1x", "other")):
        (tmp_path / name).write_text(text)
    assert [row[0] for row in uris.load(spark.read.format("text"), tmp_path / "a[1]{x}").collect()] == ["wanted"]


@pytest.mark.integration
def test_spark_is_never_given_a_network_share(spark, windows, monkeypatch, tmp_path):
    """Linux opens //tmp/x, which Windows would take for the share x on the server tmp."""
    share, given = f"/{tmp_path}", []
    monkeypatch.setattr(session, "_session_lacks", lambda _: None)
    monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", 1)
    monkeypatch.setattr(uris, "to_file_uri", lambda path: given.append(path) or paths.to_file_uri(path))
    book = ledger(600)
    for name, frame in book.items():
        frame.to_csv(f"{name}.csv", index=False)
    sources = {"claims": f"{share}/claims.csv", "payments": f"file:{share}/payments.csv", "covariates": ["type"]}
    results = hs.reserve(config(input=sources, engine="spark"), output=f"file:{share}/out")
    expected = hs.reserve(config(), **book)
    assert_same(expected, results, ["reserve", "claim_reserves"])
    assert_same({"records": pd.read_parquet("out/records")}, expected)
    assert given and not any(paths.is_network_share(path) for path in given)
