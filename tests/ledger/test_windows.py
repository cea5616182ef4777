from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.ledger.windows import window
from tests.support.clock import at

AWKWARD_ZONES = [
    "UTC",
    "America/New_York",
    "America/Havana",
    "America/Santiago",
    "Asia/Kathmandu",
    "Australia/Lord_Howe",
]
CLOCK_CHANGES = [
    "2027-03-14T06:00Z",
    "2027-11-07T05:00Z",
    "2027-04-04T03:00Z",
    "2027-09-05T04:00Z",
    "2027-10-02T15:30Z",
]

zones = st.sampled_from(AWKWARD_ZONES)
anytime = st.floats(at("2020-01-01T00:00Z"), at("2040-01-01T00:00Z"))
near_a_change = st.builds(
    lambda change, off: at(change) + off, st.sampled_from(CLOCK_CHANGES), st.integers(-90_000, 90_000)
)
moments = anytime | near_a_change


@settings(max_examples=600)
@given(st.sampled_from(["minute", "hour", "day", "week", "month"]), zones, st.integers(1, 31), moments)
def test_windows_tile_time_on_whole_minutes(per, zone, day, moment):
    start, end = window(per, zone, day, moment)
    assert start <= moment < end
    assert start % 60 == end % 60 == 0
    assert window(per, zone, day, start) == window(per, zone, day, end - 0.001) == (start, end)
    assert window(per, zone, day, end)[0] == end


@settings(max_examples=300)
@given(zones, moments)
def test_a_day_is_one_local_date_and_a_week_starts_on_monday(zone, moment):
    def local(instant):
        return datetime.fromtimestamp(instant, ZoneInfo(zone)).date()

    start, end = window("day", zone, 1, moment)
    assert local(start - 1) + timedelta(days=1) == local(start) == local(end - 1) == local(end) - timedelta(days=1)
    assert local(window("week", zone, 1, moment)[0]).weekday() == 0


@pytest.mark.parametrize(
    ("day", "moment", "start", "end"),
    [
        (15, "2026-12-14", "2026-11-15", "2026-12-15"),
        (15, "2026-12-15", "2026-12-15", "2027-01-15"),
        (30, "2028-03-01", "2028-02-29", "2028-03-30"),
    ],
)
def test_a_month_starts_on_the_billing_day_or_the_last_day_it_has(day, moment, start, end):
    assert window("month", "UTC", day, at(f"{moment}T00:00Z")) == (at(f"{start}T00:00Z"), at(f"{end}T00:00Z"))
