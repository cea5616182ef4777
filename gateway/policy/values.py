"""The scalar types of a policy, each read from text."""

import re
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import cache, lru_cache
from typing import Annotated, Any, TypeVar
from urllib.parse import urlsplit
from zoneinfo import available_timezones

from pydantic import BeforeValidator, GetJsonSchemaHandler, PlainValidator, SecretStr, ValidationInfo, WithJsonSchema

from gateway.labels import check_name
from gateway.money import LARGEST_COST, ONE, Quantity, parse_amount, parse_quantity, unit_name
from gateway.policy.credentials import Credential, parse_credential
from gateway.policy.routes import RoutePattern, parse_route

T = TypeVar("T")

_SECONDS = {"ms": 0.001, "s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60}
_SECONDS |= {"h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400, "w": 604800, "week": 604800}
PERIODS = ("minute", "hour", "day", "week", "month", "quarter", "year", "total")
_PERIOD_SPELLINGS = {"minutely": "minute", "hourly": "hour", "daily": "day", "weekly": "week", "monthly": "month"}
_PERIOD_SPELLINGS |= {"quarterly": "quarter", "yearly": "year", "annual": "year", "annually": "year"}
_PERIOD_SPELLINGS |= {f"{period}s": period for period in PERIODS[:-1]}


class Validation:
    """Bounds the work of reading one file, in which aliases can repeat a fault a million times."""

    _MOST_FAULTS = 200  # Each section around a fault counts it again.

    def __init__(self) -> None:
        self._faults = 0
        self.sections: dict[tuple[type, int], tuple[object, Any]] = {}  # what each mapping became, by its identity

    def validate(self, read: Callable[[Any], T], value: object) -> T | None:
        """Once there are faults enough to report, the rest is passed over."""
        if self._faults >= self._MOST_FAULTS:
            return None
        try:
            return read(value)
        except ValueError:
            self._faults += 1
            raise


def suggestion(word: str, known: Iterable[str]) -> str:
    close = get_close_matches(word.lower(), list(known), n=1)
    return f"; did you mean `{close[0]}`?" if close else ""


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


def _interval(text: str) -> float:
    if (seconds := parse_duration(text)) < 0.01:
        raise ValueError("this must be longer than zero")
    return seconds


def parse_period(text: str) -> str:
    """One of the calendar's, or the duration of a rolling window."""
    word = text.strip().lower()
    if (word := _PERIOD_SPELLINGS.get(word, word)) in PERIODS:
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


def _percent(text: str) -> int:
    amount = parse_amount(text.strip().removesuffix("%"))
    if amount % ONE or not ONE <= amount <= 1000 * ONE or text.strip() == "1":
        raise ValueError("write a whole percentage from 1% to 1000%, like 50%")
    return amount // ONE


def _count(text: str) -> int:
    whole, fraction = divmod(parse_amount(text), ONE)
    if fraction:
        raise ValueError(f"{text} is not a whole number")
    return whole


def _amount(text: str) -> int:
    """A unit may be written out. That it is the provider's own is checked once the provider is known."""
    return parse_quantity(text).amount if unit_in(text) else parse_amount(text)


def unit_in(text: str) -> str | None:
    try:
        return parse_quantity(text).unit
    except ValueError:
        return None


def _price(text: str) -> int:
    if (amount := _amount(text)) > LARGEST_COST:
        raise ValueError(f"{text} is too large; a price is at most 1,000,000,000")
    return amount


@cache
def _zones() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def _zone(text: str) -> str:
    name = text.strip().lower().replace(" ", "_")
    if name == "utc":
        return "UTC"  # without the cost of listing every zone
    if name in _zones():
        return _zones()[name]
    raise ValueError(f"{text!r} is not an IANA time zone{_zone_hint(name)}")


@lru_cache(maxsize=64)  # the search is slow, and every team may repeat the fault
def _zone_hint(name: str) -> str:
    close = sorted(zone for zone in _zones() if zone.endswith(f"/{name}")) or get_close_matches(name, _zones(), n=1)
    return f"; did you mean `{_zones()[close[0]]}`?" if close else ""


def parse_url(text: str) -> str:
    try:
        parts = urlsplit(text := text.strip())
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or not re.fullmatch(r"[!-~]+", text):
        raise ValueError("an address starts with http:// or https:// and names a host")
    return text


def parse_base_url(text: str) -> str:
    parts = urlsplit(text := parse_url(text))
    if parts.query or parts.fragment or parts.username is not None:
        raise ValueError("a base URL has no query, fragment or password")
    return text.rstrip("/")


def _secret(text: str) -> SecretStr:
    if not re.fullmatch(r"[!-~]+", text.strip()):
        raise ValueError("a secret or key is printable ASCII with no spaces, and is not empty")
    return SecretStr(text.strip())


def _reader(parse: Callable[[str], Any]) -> PlainValidator:
    def read(value: object) -> Any:
        if not isinstance(value, str):
            raise ValueError("this has no value" if value is None else "expected a single value here")
        return parse(str(value))

    def validate(value: object, info: ValidationInfo) -> Any:
        return info.context.validate(read, value) if info.context else read(value)

    return PlainValidator(validate)


def choice(*words: str) -> BeforeValidator:
    def validate(value: object) -> str:
        word = str(value).strip().lower()
        if word not in words:
            raise ValueError(f"expected {', '.join(words[:-1])} or {words[-1]}{suggestion(word, words)}")
        return word

    return BeforeValidator(validate)


def _as_list(value: object) -> object:
    return [] if value is None else value if isinstance(value, list) else [value]


def _as_mapping(value: object) -> object:
    if not isinstance(value, dict):
        return {} if value is None else value
    return {name: {} if item is None else item for name, item in value.items()}


class _OneOrMore:
    @staticmethod
    def __get_pydantic_json_schema__(core: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        many = handler(core)
        return {"anyOf": [many, many["items"], {"type": "null"}]}


class _MayBeBlank:
    @staticmethod
    def __get_pydantic_json_schema__(core: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        item = {"anyOf": [handler(core)["additionalProperties"], {"type": "null"}]}
        return {"type": ["object", "null"], "additionalProperties": item}


_TEXT = WithJsonSchema({"type": "string"})
_NUMBER = WithJsonSchema({"type": ["number", "string"], "minimum": 0})
_PERIOD_WORDS = WithJsonSchema(
    {"anyOf": [{"enum": [*PERIODS, *_PERIOD_SPELLINGS]}, {"type": "string", "pattern": r"^[0-9].*[a-zA-Z]$"}]}
)

Amount = Annotated[int, _reader(_amount), _NUMBER]
Price = Annotated[int, _reader(_price), _NUMBER]
Money = Annotated[Quantity, _reader(parse_quantity), _NUMBER]
Count = Annotated[int, _reader(_count), _NUMBER]
Duration = Annotated[float, _reader(parse_duration), _NUMBER]
Interval = Annotated[float, _reader(_interval), _NUMBER]
Retention = Annotated[float, _reader(lambda text: parse_clear_duration(text) or _interval(text)), _NUMBER]
Period = Annotated[str, _reader(parse_period), _PERIOD_WORDS]
Percent = Annotated[int, _reader(_percent), _NUMBER]
LabelName = Annotated[str, _reader(lambda text: check_name(text.strip())), _TEXT]
LabelValue = Annotated[str, _reader(str.strip), WithJsonSchema({"type": ["string", "number", "boolean"]})]
Zone = Annotated[str, _reader(_zone), _TEXT]
Unit = Annotated[str, _reader(unit_name), _TEXT]
Text = Annotated[str, _reader(str.strip), _TEXT]
BaseUrl = Annotated[str, _reader(parse_base_url), _TEXT]
Secret = Annotated[SecretStr, _reader(_secret), _TEXT]
SecretUrl = Annotated[SecretStr, _reader(lambda text: SecretStr(parse_url(text))), _TEXT]
CredentialText = Annotated[Credential, _reader(parse_credential), _TEXT]
RouteText = Annotated[RoutePattern, _reader(parse_route), _TEXT]
Some = Annotated[list[T], BeforeValidator(_as_list), _OneOrMore]  # one, or a list
Named = Annotated[dict[str, T], BeforeValidator(_as_mapping), _MayBeBlank]
