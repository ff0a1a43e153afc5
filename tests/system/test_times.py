"""Spans and times mean one thing, or are refused with a spelling that does."""

import time
from datetime import UTC, date, datetime, timedelta

import pytest

from fountainstore import InvalidType, InvalidValue
from fountainstore.system.times import seconds_of, spell_span, spell_time, time_of

NOW = datetime(2026, 12, 1, 12, tzinfo=UTC)


@pytest.fixture(autouse=True)
def in_central_europe():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        patch.setattr(time, "time_ns", lambda: int(NOW.timestamp()) * 10**9)
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("given", "seconds"),
    [
        *{"0": 0, "90s": 90, "15min": 900, "1.5h": 5400, " 30D ": 2_592_000}.items(),
        *{"1 week": 604_800, "1d 12h": 129_600, "1y": 31_536_000}.items(),
        (timedelta(milliseconds=1), 1),
    ],
)
def test_a_span_is_read_and_spelt_back(given, seconds):
    assert seconds_of(given) == seconds == seconds_of(spell_span(seconds))


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        *{"30": "30d", 30: "30d", "2m": "2min or 60d", "3 months": "90d", "-1d": "30d"}.items(),
        *{"": "30d", "soon": "30d", "1,5h": "30d", "999y": "200 years"}.items(),
        (timedelta(days=-1), "from 0"),
    ],
)
def test_a_doubtful_span_is_refused_with_a_good_one(given, advice):
    with pytest.raises(InvalidValue, match=advice):
        seconds_of(given)


@pytest.mark.parametrize(
    ("given", "utc"),
    [
        ("2026-07-01", "2026-06-30 22:00"),
        ("20260101", "2025-12-31 23:00"),
        (date(2026, 1, 1), "2025-12-31 23:00"),
        (datetime(2026, 1, 1, 9), "2026-01-01 08:00"),
        ("2026-01-01 09:30", "2026-01-01 08:30"),
        ("2026-01-01t09:30:05,25z", "2026-01-01 09:30:05.25"),
        ("2026-01-01 09:30 UTC", "2026-01-01 09:30"),
        ("2026-10-25T02:30+01:00", "2026-10-25 01:30"),
        ("2026-01-01 09:30:05.000000000 +0200", "2026-01-01 07:30:05"),
        ("09:30", "2026-12-01 08:30"),
        ("2h", "2026-12-01 10:00"),
        ("3 days ago", "2026-11-28 12:00"),
        (timedelta(minutes=1), "2026-12-01 11:59"),
    ],
)
def test_a_time_is_local_unless_it_has_a_zone(given, utc):
    found = time_of(given)
    assert found == datetime.fromisoformat(utc).replace(tzinfo=UTC) == time_of(spell_time(found))


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        *((each, "like 2026-12-01,") for each in ("01/02/2026", "1.2.26", "yesterday", "2026", "")),
        *((each, "like 2026-12-01,") for each in ("2026-02-30", "23:00", "2026-01-01 9:30 EST")),
        *((f"2026-01-01T{each}", "like 2026") for each in ("09.15", "09,15", "09-15", "09:15.30")),
        *((each, "like 2026-12-01,") for each in ("09.15", "09:15.30", "09:15:301")),
        ("1767225600", "like 2026-12-01,"),
        ("5", "5d for days"),
        ("5m", "5min"),
        ("2026-10-25T02:30", r"02:30:00\+02:00 or 2026-10-25T02:30:00\+01:00"),
        ("2026-03-29T02:30", "ambiguous"),
        ("0001-01-01", "out of range"),
    ],
)
def test_a_doubtful_time_is_refused_with_a_good_one(given, advice):
    with pytest.raises(InvalidValue, match=advice):
        time_of(given)


@pytest.mark.parametrize("read", [time_of, seconds_of])
@pytest.mark.parametrize("given", [None, True, b"1d"])
def test_other_types_are_refused(read, given):
    with pytest.raises(InvalidType):
        read(given)
