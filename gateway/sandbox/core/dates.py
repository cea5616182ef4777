"""Unix time as providers write it, and as they divide it."""

from datetime import UTC, datetime, timedelta


def timestamp(at: float | None) -> str | None:
    if at is None:
        return None
    return datetime.fromtimestamp(at, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def month_around(at: float) -> tuple[float, float]:
    """The start of this calendar month in UTC, and of the next."""
    day = datetime.fromtimestamp(at, UTC)
    start = datetime(day.year, day.month, 1, tzinfo=UTC)
    return start.timestamp(), (start + timedelta(days=31)).replace(day=1).timestamp()
