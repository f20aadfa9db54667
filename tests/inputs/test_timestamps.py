"""Timestamps in Parquet files, which Spark writes as moments in UTC without their zone."""

from contextlib import contextmanager
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from books import assert_same, config, ledger
from chunks import read

import hirem_spark as hs
from hirem_spark.engines.local import read_chunks
from hirem_spark.engines.spark import reading
from hirem_spark.inputs.files.headers import everything
from hirem_spark.pyfunc import ReservingModel

# In winter and summer, and on both days that Europe's clocks change.
DAYS = ["2020-01-01", "2020-03-29", "2020-07-01", "2020-10-25", "9999-12-31"]
TIMES = ["2020-01-01 09:12:45", "2020-06-30 22:30:10", "2020-12-31 23:59:59"]


def write(path, times, zone="UTC", int96=True):
    """As Spark writes them: without Arrow's own schema in the footer."""
    moments = [datetime.fromisoformat(time).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC) for time in times]
    table = pa.table({"date": pa.array([*moments, None], pa.timestamp("us", "UTC"))})
    pyarrow.parquet.write_table(table, path, use_deprecated_int96_timestamps=int96, store_schema=False)
    return path


@contextmanager
def settings(spark, zone, **more):
    more = {f"spark.sql.parquet.{key}": value for key, value in more.items()}
    for key, value in {"spark.sql.session.timeZone": zone, **more}.items():
        spark.conf.set(key, value)
    try:
        yield
    finally:
        spark.conf.set("spark.sql.session.timeZone", "UTC")
        for key in more:
            spark.conf.unset(key)


def test_an_open_claim_settles_on_the_last_day_of_the_calendar():
    book = ledger(300)
    claims = pa.Table.from_pandas(book["claims"])
    is_open = pa.array(book["claims"]["settlement_date"] > "2016-12-31")
    settled = pa.compute.if_else(is_open, datetime(9999, 12, 31), claims["settlement_date"].cast(pa.timestamp("us")))
    claims = claims.drop_columns("settlement_date").append_column("settlement_date", settled)
    pyarrow.parquet.write_table(claims, "claims", use_deprecated_int96_timestamps=True, store_schema=False)
    results = hs.records(config(input={"claims": "claims"}), payments=book["payments"])
    assert_same(hs.records(config(), **book), results, ["triangles"])
    assert "utc_dates" not in set(results["data_checks"]["check"])


@pytest.mark.parametrize("int96", [True, False])
@pytest.mark.parametrize("zone", ["UTC", "America/New_York", "America/St_Johns", "Pacific/Honolulu"])
def test_midnights_that_keep_their_date_in_utc(zone, int96):
    found = read(None, write("a", DAYS, zone, int96))
    assert found.column("date") == DAYS and not found.counts


@pytest.mark.parametrize("int96", [True, False])
@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Brussels", "Asia/Kathmandu", "Pacific/Auckland"])
def test_midnights_further_east_need_their_zone(zone, int96):
    write("a", DAYS, zone, int96)
    with pytest.raises(hs.InputError, match=r"column 'date': 20\S+ \S+ UTC looks like midnight.*Set `time_zone`"):
        read(None, "a")
    found = read(None, "a", time_zone=zone)
    assert found.column("date") == DAYS and not found.counts


@pytest.mark.parametrize("times", [TIMES, [f"{day} 12:00" for day in DAYS[:3]]], ids=["any time", "noon"])
def test_times_of_day_are_dated_in_utc_with_a_finding(times):
    found = read(None, write("a", times))
    assert found.column("date") == [time[:10] for time in times] and found.counts == {"utc_dates": 3}


@pytest.mark.parametrize("time", ["23:59:59", "21:13:05"])
@pytest.mark.parametrize("days", [["2020-12-31"] * 20, ["2019-12-31", "2020-12-31"] * 10], ids=["one", "two"])
def test_valuations_late_on_a_months_last_day_need_their_zone(days, time):
    write("a", [f"{day} {time}" for day in days], "America/New_York")
    with pytest.raises(hs.InputError, match=r"-01-01 0\S+ UTC is within hours of another month.*Set `time_zone`"):
        read(None, "a")
    assert read(None, "a", time_zone="America/New_York").column("date") == sorted(days)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-01", periods=200, freq="1013min"),
        pd.date_range("2020-01-31 13:00", periods=50, freq="7min"),
        [f"2020-{month:02}-01 12:00" for month in range(1, 13)] * 2,
        ["2020-06-30 12:00", "2020-12-31 12:00"] * 12,
    ],
    ids=["spread", "one day's work", "noon on the first", "noon on the last"],
)
def test_ordinary_times_of_day_need_no_zone(times):
    times = list(map(str, times))
    assert read(None, write("a", times)).column("date") == sorted(time[:10] for time in times)


@pytest.mark.parametrize(
    ("zone", "dates"),
    [
        ("Europe/Brussels", ["2020-01-01", "2020-07-01", "2021-01-01"]),
        ("+01:00", ["2020-01-01", "2020-06-30", "2021-01-01"]),
        ("GMT-10", ["2019-12-31", "2020-06-30", "2020-12-31"]),
    ],
)
def test_the_setting_dates_times_of_day(zone, dates):
    assert read(None, write("a", TIMES), time_zone=zone).column("date") == dates


def test_the_hours_around_a_change_of_the_clocks():
    # At 03:00 UTC, São Paulo's clocks went from 00:00 to 01:00; at 02:00 UTC, from 00:00 back to 23:00.
    write("a", ["2017-10-15 02:59", "2017-10-15 03:00", "2018-02-18 01:59", "2018-02-18 02:30", "2018-02-18 03:00"])
    dates = read(None, "a", time_zone="America/Sao_Paulo").column("date")
    assert dates == ["2017-10-14", "2017-10-15", "2018-02-17", "2018-02-17", "2018-02-18"]


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Tokyo"])
def test_the_calendars_ends_stay_placeholders(zone):
    write("a", ["0001-01-01", "9999-12-31", "9999-12-31 23:59:59"])
    assert read(None, "a", time_zone=zone).column("date") == ["0001-01-01", "9999-12-31", "9999-12-31"]


def test_an_unknown_zone():
    with pytest.raises(hs.InputError, match="'Europe/Bruxelles' is not known"):
        read(None, write("a", DAYS), time_zone="Europe/Bruxelles")


def test_a_zone_of_the_columns_own_needs_no_database_of_arrows():
    frame = pd.DataFrame({"date": pd.to_datetime(DAYS[:4]).tz_localize("Europe/Brussels")})
    frame.to_parquet("a")
    assert read(None, "a").column("date") == DAYS[:4]
    (chunk,) = read_chunks(frame, "The frame", everything())
    assert list(map(str, chunk.table["date"].to_pylist())) == DAYS[:4]


@pytest.mark.integration
def test_the_local_engine_takes_a_spark_frame_with_an_open_claim(spark):
    frame = spark.sql("SELECT TIMESTAMP '9999-12-31' AS `a.b`, TIMESTAMP_NTZ '9999-12-31 10:00' AS c, '007' AS id")
    (chunk,) = read_chunks(frame, "The frame", everything())
    assert chunk.table.to_pylist() == [{"a.b": datetime.max.date(), "c": datetime.max.date(), "id": "007"}]


def spark_writes(spark, path, times):
    rows = ", ".join(f"(TIMESTAMP '{time}')" for time in times)
    spark.sql(f"SELECT * FROM VALUES {rows} AS t(date)").coalesce(1).write.parquet(str(path))
    spark.read.parquet(str(path)).createOrReplaceTempView("moments")


@pytest.mark.integration
def test_a_file_gives_the_dates_of_the_same_data_as_a_table(spark, tmp_path, monkeypatch):
    with settings(spark, "Europe/Brussels"):
        spark_writes(spark, tmp_path / "a", DAYS)
        assert read(spark, table="moments").column("date") == DAYS
        assert read(spark, tmp_path / "a").column("date") == DAYS
        monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", 1)
        found = read(spark, tmp_path / "a")
        assert found.column("date") == DAYS and found.was_split


@pytest.mark.integration
@pytest.mark.parametrize("kind", ["INT96", "TIMESTAMP_MICROS"])
@pytest.mark.parametrize("limit", [2**20, 1], ids=["whole", "split"])
def test_a_session_in_which_a_table_would_give_other_dates(spark, tmp_path, monkeypatch, kind, limit):
    monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", limit)
    path = tmp_path / "a"
    with settings(spark, "Asia/Tokyo", outputTimestampType=kind):
        spark_writes(spark, path, ["2020-01-01 08:12:45", "2020-06-30 22:30:10"])
        with pytest.raises(hs.InputError, match="on another day in the session's zone, Asia/Tokyo"):
            read(spark, f"file:{path}")
    dates = ["2020-01-01", "2020-06-30"]
    assert read(spark, table="moments", time_zone="Asia/Tokyo").column("date") == dates
    assert read(spark, f"file:{path}", time_zone="Asia/Tokyo").column("date") == dates
    assert read(None, path, time_zone="Asia/Tokyo").column("date") == dates


@pytest.mark.integration
@pytest.mark.parametrize("limit", [2**20, 1], ids=["whole", "split"])
def test_midnights_in_utc_keep_their_dates_in_a_session_further_west(spark, tmp_path, monkeypatch, limit):
    monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", limit)
    days = ["0001-01-01", *DAYS]
    with settings(spark, "America/Los_Angeles"):
        found = read(spark, write(tmp_path / "a", days))
        assert found.column("date") == days and found.counts == {"utc_dates": 4}
        spark.read.parquet(str(write(tmp_path / "b", DAYS[-1:]))).createOrReplaceTempView("moments")
        assert read(spark, table="moments").column("date") == ["9999-12-31"]


@pytest.mark.integration
def test_a_zone_that_spark_wrote_in_the_footer(spark, tmp_path, monkeypatch):
    with settings(spark, "Asia/Tokyo", int96RebaseModeInWrite="LEGACY"):
        spark_writes(spark, tmp_path / "a", ["0001-01-01", *DAYS])
    monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", 1)
    for session in (None, spark):
        assert read(session, tmp_path / "a").column("date") == ["0001-01-01", *DAYS]


def test_a_time_zone_that_cannot_act_is_refused():
    book = ledger(100)
    book["claims"].to_csv("claims.csv", index=False)
    book["claims"].to_excel("claims.xlsx", index=False)
    for path in ("claims.csv", "claims.xlsx", None):
        frames = {"payments": book["payments"]} if path else book
        with pytest.raises(hs.InputError, match="`time_zone` cannot act on it"):
            hs.records(config(input={"claims": {"path": path, "time_zone": "UTC"}}), **frames)


def test_a_logged_model_keeps_the_time_zone_of_its_fit():
    book = ledger(600)
    local = book["claims"]["report_date"].dt.tz_localize("Europe/Brussels")
    claims = book["claims"].assign(report_date=local.dt.tz_convert("UTC"))
    claims.to_parquet("claims.parquet", coerce_timestamps="us")
    sources = {"claims": {"path": "claims.parquet", "time_zone": "Europe/Brussels"}, "covariates": ["type"]}
    model = ReservingModel(hs.fit(config(input=sources), payments=book["payments"]).models["plain"]._method)
    new_year = claims.head(1).assign(report_date=pd.Timestamp("2015-12-31 23:00", tz="UTC"), settlement_date=None)
    on_the_day = new_year.assign(report_date="2016-01-01")
    assert model.predict(new_year).equals(model.predict(on_the_day))
