"""Calendar windows in a time zone. Every one starts on a whole minute."""

from calendar import monthrange
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

FOREVER = 10**11  # beyond any date, yet a number that JSON and SQL can hold

_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}


def window(per: str, timezone: str, billing_day: int, at: float) -> tuple[int, int]:
    """The start and end, in Unix time, of the window that contains `at`."""
    return _window(per, timezone, billing_day, int(at // 60) * 60)


@lru_cache(maxsize=1024)
def _window(per: str, timezone: str, billing_day: int, minute: int) -> tuple[int, int]:
    if per == "total":
        return 0, FOREVER
    if per == "minute":
        return minute, minute + 60
    zone = ZoneInfo(timezone)
    if per == "hour":
        return _hour(zone, minute)
    today = datetime.fromtimestamp(minute, zone).date()
    # Where clocks go back across midnight, the local date alone points at the wrong window.
    starts = [_midnight(_first_day(per, today, billing_day, shift), zone) for shift in range(-1, 3)]
    return max(start for start in starts if start <= minute), min(start for start in starts if start > minute)


def _hour(zone: ZoneInfo, minute: int) -> tuple[int, int]:
    # Walk in quarters, because some zones shift their clocks by half an hour.
    quarters = range(minute // 900 * 900 - 7200, minute + 7200, 900)
    starts = [at for at in quarters if datetime.fromtimestamp(at, zone).minute == 0]
    return max(start for start in starts if start <= minute), min(start for start in starts if start > minute)


def _first_day(per: str, today: date, billing_day: int, shift: int) -> date:
    if per == "day":
        return today + timedelta(days=shift)
    if per == "week":
        return today + timedelta(days=7 * shift - today.weekday())
    months = _MONTHS_IN[per]
    year, month = divmod(((today.year * 12 + today.month - 1) // months + shift) * months, 12)
    return date(year, month + 1, min(billing_day, monthrange(year, month + 1)[1]))


def _midnight(day: date, zone: ZoneInfo) -> int:
    return int(datetime.combine(day, time(), zone).timestamp())
