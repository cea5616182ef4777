"""Durations and budget periods, as people write them."""

import re

from gateway.money import ONE, parse_amount
from gateway.policy.suggestions import suggestion

_SECONDS = {"ms": 0.001, "s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60}
_SECONDS |= {"h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400, "w": 604800, "week": 604800}
PERIODS = ("minute", "hour", "day", "week", "month", "quarter", "year", "total")
PERIOD_SPELLINGS = {"minutely": "minute", "hourly": "hour", "daily": "day", "weekly": "week", "monthly": "month"}
PERIOD_SPELLINGS |= {"quarterly": "quarter", "yearly": "year", "annual": "year", "annually": "year"}
PERIOD_SPELLINGS |= {f"{period}s": period for period in PERIODS[:-1]}


def parse_duration(text: str) -> float:
    """Seconds in `90`, `10s`, `1.5h`, `1h30m` or `2 hours`."""
    if re.match(r"\s*-[\d.]", text):
        raise ValueError(f"{text!r} is negative")
    if not re.fullmatch(r"(\s*[\d.,_]+\s*[a-z]+)+|[\d.,_]+", text := text.strip().lower()):
        raise ValueError(f"{text!r} is not a duration; write it like 10s, 5m or 2h")
    seconds = 0.0
    for number, unit in re.findall(r"([\d.,_]+)\s*([a-z]*)", text):
        factor = _SECONDS.get(unit or "s") or _SECONDS.get(unit.removesuffix("s"))
        if factor is None:
            raise ValueError(f"{text!r} has an unknown unit of time; use ms, s, m, h or d")
        seconds += parse_amount(number) / ONE * factor
    if seconds > 10**9:
        raise ValueError(f"{text} is too long")
    return seconds


def duration_warning(text: str) -> str:
    """How a duration is read, if a person could have meant it otherwise."""
    text = text.strip()
    seconds = parse_duration(text)
    if seconds and re.fullmatch(r"[\d.,_]+", text):
        return f"`{text}` has no unit, so it is read as seconds; write {text}s, {text}m, {text}h or {text}d"
    if re.search(r"\d\s*M(?![a-zA-Z])", text):
        return f"`{text}` is read as minutes, not months; write min for minutes, or a number of days"
    if re.search(r"\.(15|30|45)\s*(h|m(?!s))", text.lower()):
        return f"`{text}` is read as a decimal fraction, which makes {seconds:g} seconds; write it like 1h30m"
    return ""


def parse_interval(text: str) -> float:
    if (seconds := parse_duration(text)) < 0.01:
        raise ValueError("this must be longer than zero")
    return seconds


def parse_period(text: str) -> str:
    """One of the calendar's, or the duration of a rolling window."""
    word = text.strip().lower()
    if (word := PERIOD_SPELLINGS.get(word, word)) in PERIODS:
        return word
    if not re.match(r"[-\d.]", word):
        raise ValueError(f"expected {', '.join(PERIODS)}, or a duration like 5h{suggestion(word, PERIODS)}")
    if re.search(r"\d\s*(mo|q|y)", word) or re.search(r"\d\s*M(?![a-zA-Z])", text):
        raise ValueError("a rolling window is in s, m, h, d or w, like 30d; the calendar's are month, quarter and year")
    seconds = parse_duration(word)
    if not word[-1].isalpha():
        raise ValueError(f"`{word}` has no unit; write {word}m, {word}h or {word}d")
    if seconds < 1 or seconds % 1:
        raise ValueError("a rolling window is a whole number of seconds, and at least one")
    return word.replace(" ", "")


def parse_clear_duration(text: str) -> float:
    """For where a warning would go unseen or come too late, such as pruning."""
    if warning := duration_warning(text):
        raise ValueError(warning.replace(" is read as", " would be read as"))
    return parse_duration(text)
