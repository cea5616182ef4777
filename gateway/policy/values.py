"""The scalar types of a policy, each read from text."""

import re
from collections.abc import Callable
from difflib import get_close_matches
from functools import cache, lru_cache
from typing import Annotated, Any, TypeVar
from urllib.parse import urlsplit
from zoneinfo import available_timezones

from pydantic import BeforeValidator, GetJsonSchemaHandler, PlainValidator, SecretStr, ValidationInfo, WithJsonSchema

from gateway.labels import check_name
from gateway.money import LARGEST_COST, ONE, Quantity, parse_amount, parse_quantity, unit_name
from gateway.policy.credentials import Credential, parse_credential
from gateway.policy.durations import (
    PERIOD_SPELLINGS,
    PERIODS,
    parse_clear_duration,
    parse_duration,
    parse_interval,
    parse_period,
)
from gateway.policy.routes import RoutePattern, parse_route
from gateway.policy.suggestions import suggestion

T = TypeVar("T")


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
    {"anyOf": [{"enum": [*PERIODS, *PERIOD_SPELLINGS]}, {"type": "string", "pattern": r"^[0-9].*[a-zA-Z]$"}]}
)

Amount = Annotated[int, _reader(_amount), _NUMBER]
Price = Annotated[int, _reader(_price), _NUMBER]
Money = Annotated[Quantity, _reader(parse_quantity), _NUMBER]
Count = Annotated[int, _reader(_count), _NUMBER]
Duration = Annotated[float, _reader(parse_duration), _NUMBER]
Interval = Annotated[float, _reader(parse_interval), _NUMBER]
Retention = Annotated[float, _reader(lambda text: parse_clear_duration(text) or parse_interval(text)), _NUMBER]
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
