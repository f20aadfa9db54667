"""The dates of timestamps that are moments in time, which depend on a time zone.

Spark stores a timestamp as a moment in UTC, mostly as INT96, and does not say in which zone it was
meant. Midnight on 1 January in Brussels is then 23:00 on 31 December.
"""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from hirem_spark.config.source import Source
from hirem_spark.errors import InputError
from hirem_spark.inputs.values.days import day_number
from hirem_spark.inputs.values.raw import Chunk, ReaderFinding

_HOUR = 3600
_DAY = 24 * _HOUR
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIRST_DAY = day_number(date.min)
_LAST_DAY = day_number(date.max)
# How far a zone, or the Julian calendar of Spark's legacy files, moves 0001-01-01 or 9999-12-31.
_DRIFT_DAYS = 3
# Between the placeholders 1970-01-01 and 2099-12-31, which systems write in any zone.
_FIRST_REAL_DAY = day_number(date(1970, 1, 3))
_END_OF_REAL_DAYS = day_number(date(2099, 12, 29))
# Midnight in New Zealand's summer. From then until 24:00 UTC it is midnight somewhere that is
# already in the next day.
_FIRST_EASTERN_MIDNIGHT = 11 * _HOUR
# One or two rows can be on the hour by chance.
_FEWEST_MIDNIGHTS = 3
# Of moments that are spread over time, one in thirty is within half a day of the start of a month.
# Among fewer than this, most can be so by chance.
_FEWEST_AT_MONTH_ENDS = 12
# The footer's key for the writing session's zone, which Spark sets in its legacy calendar.
_WRITERS_ZONE = b"org.apache.spark.timeZone"


def find_zone(name: str) -> tzinfo | None:
    """The zone with a name such as `Europe/Brussels`, `+01:00` or Java's `GMT+1`.

    None if it is not known on this machine.
    """
    if name in ("UTC", "Etc/UTC", "GMT", "Z"):
        return UTC
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?", name):
        sign, hours, minutes = fixed.groups()
        offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
        return timezone(-offset if sign == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def stated_zones(parquet: pyarrow.parquet.ParquetFile) -> dict[str, str | None]:
    """A file's columns of moments, each with the zone that the file gives it, or None."""
    footer = parquet.metadata.metadata or {}
    int96 = {column.path for column in parquet.schema if column.physical_type == "INT96"}
    writers_zone: str | None = footer.get(_WRITERS_ZONE, b"UTC").decode(errors="replace")
    if find_zone(writers_zone or "") in (UTC, None):
        # Most clusters run in UTC, wherever their data come from.
        writers_zone = None
    zones: dict[str, str | None] = {}
    for column in parquet.schema_arrow:
        if column.name in int96:
            zones[column.name] = writers_zone
        elif pa.types.is_timestamp(column.type) and column.type.tz:
            # Only Arrow stores a column's zone. It reports UTC for those of every other writer.
            zones[column.name] = column.type.tz if b"ARROW:schema" in footer else writers_zone
    return zones


def _offset(second: int, zone: tzinfo) -> int:
    """How many seconds the zone is ahead of UTC at that moment."""
    # Python's dates cannot go past the calendar's ends.
    earliest = (_FIRST_DAY + _DRIFT_DAYS) * _DAY
    latest = (_LAST_DAY - _DRIFT_DAYS) * _DAY
    second = min(max(second, earliest), latest)
    moment = _EPOCH + timedelta(seconds=second)
    offset = moment.astimezone(zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def _offsets(seconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    offsets = [_offset(second, zone) for second in seconds.tolist()]
    return np.array(offsets, np.int64)


def _on_the_clock(seconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    """The seconds since 1970 that the zone's clocks show.

    pandas 1.5 stops at the year 2262. Arrow knows no summer time after 2037, and on Windows needs
    a download. So Python is asked: once a day, and for each moment only where the clocks change.
    """
    days, position = np.unique(seconds // _DAY, return_inverse=True)
    at_start = _offsets(days * _DAY, zone)
    at_end = _offsets((days + 1) * _DAY, zone)
    offsets = at_start[position]
    clocks_change = (at_start != at_end)[position]
    offsets[clocks_change] = _offsets(seconds[clocks_change], zone)
    return seconds + offsets


def _seconds(values: pa.Array) -> np.ndarray:
    """Since 1970 in UTC, and 0 where there is no value."""
    ticks = values.cast(pa.int64()).fill_null(0).to_numpy()
    return ticks // _TICKS_PER_SECOND[values.type.unit]


def dates_in(values: pa.Array, zone: tzinfo) -> pa.Array:
    """The moments' dates in the zone.

    The calendar's first and last day, which stand for "none", stay so in every zone.
    """
    days = _on_the_clock(_seconds(values), zone) // _DAY
    days[np.abs(days - _FIRST_DAY) <= _DRIFT_DAYS] = _FIRST_DAY
    days[np.abs(days - _LAST_DAY) <= _DRIFT_DAYS] = _LAST_DAY
    empty = values.is_null().to_numpy(zero_copy_only=False)
    return pa.array(days.astype(np.int32), mask=empty).cast(pa.date32())


def _are_real(seconds: np.ndarray) -> np.ndarray:
    """Which are neither empty nor a likely placeholder."""
    return (seconds >= _FIRST_REAL_DAY * _DAY) & (seconds < _END_OF_REAL_DAYS * _DAY)


def _are_some_zones_midnights(seconds: np.ndarray) -> bool:
    """Whether all are on one quarter of an hour of the day, give or take summer time."""
    times = np.unique(seconds % _DAY)
    off_the_quarter = times % (_HOUR // 4) != 0
    if len(seconds) < _FEWEST_MIDNIGHTS or off_the_quarter.any():
        return False
    # Many systems store a date as noon, just so that no zone changes it.
    if times.tolist() == [_DAY // 2]:
        return False
    # In London, 23:00 and 00:00 are the pair.
    times = np.where(times == 0, _DAY, times)
    return bool(times.max() - times.min() <= _HOUR)


def _refuse_month_ends(seconds: np.ndarray, place: str) -> None:
    """Stop if the zone decides the month of most, as it does for valuations at 23:59:59."""
    half_a_day = _DAY // 2 - 1
    earliest = (seconds - half_a_day).astype("datetime64[s]").astype("datetime64[M]")
    latest = (seconds + half_a_day).astype("datetime64[s]").astype("datetime64[M]")
    in_doubt = earliest != latest
    if in_doubt.sum() < max(_FEWEST_AT_MONTH_ENDS, len(seconds) / 2):
        return
    # A file of one day's transactions is all in doubt, once a month, and is a small part of a book.
    is_one_days_work = len(np.unique(latest[in_doubt])) == 1 and len(np.unique(seconds)) > 1
    if not is_one_days_work:
        problem = "is within hours of another month, as are most of the column's values"
        raise _unknown_zone(place, seconds[in_doubt][0], problem)


@dataclass(frozen=True)
class _LikelyZone:
    """The zone taken for a column that names none, and how many of its dates are in doubt."""

    zone: tzinfo
    doubtful: int = 0


@dataclass(frozen=True)
class Zones:
    """How one file's or table's columns of moments become dates."""

    # The columns of moments, by their names in the chunks, with the zone that the file states.
    stated: dict[str, str | None]
    # The source's `time_zone`, which goes before all else.
    setting: str | None = None
    # The zone in which Spark would date the same data as a table. The local engine has none.
    session: str | None = None

    def to_dates(self, chunk: Chunk) -> Chunk:
        """The chunk with dates in place of its moments."""
        table = chunk.table
        done = list(chunk.done)
        for name, stated in self.stated.items():
            values = table[name].combine_chunks()
            if given := self.setting or stated:
                zone = _known_zone(given, chunk.origin)
            else:
                likely = self._likely_zone(values, f"{chunk.origin}, column '{name}'")
                zone = likely.zone
                if likely.doubtful:
                    example = f"{chunk.origin}, {name}"
                    done.append(ReaderFinding("utc_dates", likely.doubtful, example))
            position = table.column_names.index(name)
            table = table.set_column(position, name, dates_in(values, zone))
        return chunk._replace(table=table, done=tuple(done))

    def _likely_zone(self, values: pa.Array, place: str) -> _LikelyZone:
        """The zone of a column that names none.

        It stops where the dates in UTC are likely to be wrong, or are not those of the same data
        as a table.
        """
        session = find_zone(self.session or "UTC") or UTC
        seconds = _seconds(values)
        is_real = _are_real(seconds)
        if _all_at_midnight(seconds) and not is_real.any():
            return _LikelyZone(UTC)

        seconds = seconds[is_real]
        in_session = _on_the_clock(seconds, session)
        on_another_day = in_session // _DAY != seconds // _DAY
        if _all_at_midnight(in_session):
            return _LikelyZone(session)
        if _all_at_midnight(seconds):
            return _LikelyZone(UTC, doubtful=int(on_another_day.sum()))
        if on_another_day.any():
            problem = f"is on another day in the session's zone, {self.session}"
            raise _unknown_zone(place, seconds[on_another_day][0], problem)

        times = seconds % _DAY
        if not _are_some_zones_midnights(seconds):
            _refuse_month_ends(seconds, place)
            return _LikelyZone(UTC, doubtful=int(np.count_nonzero(times)))
        if times.max() >= _FIRST_EASTERN_MIDNIGHT:
            problem = (
                "looks like midnight of the next day in a zone further east, "
                "as do the column's other values"
            )
            raise _unknown_zone(place, seconds[times.argmax()], problem)
        # West of Greenwich, midnight is on the same day in UTC.
        return _LikelyZone(UTC)


def _all_at_midnight(seconds: np.ndarray) -> bool:
    return not (seconds % _DAY).any()


def _known_zone(name: str, origin: str) -> tzinfo:
    zone = find_zone(name)
    if zone is None:
        raise InputError(
            f"{origin}: the time zone '{name}' is not known on this machine. Set `time_zone` "
            "beside the source's `path` to a name such as Europe/Brussels or, if this is one, "
            "install the package tzdata."
        )
    return zone


def _unknown_zone(place: str, second: int, problem: str) -> InputError:
    moment = _EPOCH + timedelta(seconds=int(second))
    return InputError(
        f"{place}: {moment:%Y-%m-%d %H:%M} UTC {problem}. The file does not say in which zone its "
        "dates count. Set `time_zone` beside the source's `path` to that zone, such as "
        "Europe/Brussels or UTC."
    )


def refuse_time_zone(source: Source, origin: str) -> None:
    """Stop if `time_zone` is set for a source that has no moments to place in a zone."""
    if source.time_zone:
        raise InputError(
            f"{origin} has its dates taken as they are shown, so `time_zone` cannot act on it. "
            "Remove that key: it is for Parquet files and tables."
        )
