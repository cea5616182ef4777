"""Labels say who or what a call is for. They are stored as one escaped text: `,feature=search,user=u42,`."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from urllib.parse import quote, unquote

Labels = Mapping[str, str]

HEADER = b"x-creditgate-labels"
MOST = 8
LONGEST_VALUE = 128
COLUMNS = ("team", "key", "provider", "operation")  # A charge has these apart from its text of labels.
SET_BY_GATEWAY = (*COLUMNS, "model", "request")
REQUEST_DIGITS = 16

_NAME = re.compile(r"[a-z][a-z0-9_]{0,31}")
_UNESCAPED = r"[\w.@:/-]"
_NEEDS_NO_ESCAPE = re.compile(f"{_UNESCAPED}*", re.ASCII).fullmatch
_PLAIN_PAIR = re.compile(rf"({_NAME.pattern})=({_UNESCAPED}{{1,{LONGEST_VALUE}}})", re.ASCII)
_IS_PLAIN_HEADER = re.compile(rf"{_PLAIN_PAIR.pattern}(?:, ?{_PLAIN_PAIR.pattern}){{,{MOST - 1}}}", re.ASCII).fullmatch
_IN_BAGGAGE = re.compile(r'(?:[^\x00-\x20\x7f",;\\%]|%[0-9A-Fa-f]{2})*')


def encode(labels: Labels) -> str:
    text = ""
    for name in _in_order(*labels):
        if value := labels[name]:
            text += f",{name}={value if _NEEDS_NO_ESCAPE(value) else quote(value, safe='@:/', errors='replace')}"
    return text and f"{text},"


@lru_cache(maxsize=256)
def _in_order(*names: str) -> list[str]:
    """`request` comes first, where pruning can cut it off."""
    return sorted(names, key=lambda name: (name != "request", name))


@lru_cache(maxsize=2048)
def decode(text: str) -> Labels:
    return {name: unquote(value) for name, _, value in (pair.partition("=") for pair in text.split(",") if pair)}


def value_in(text: str, name: str) -> str:
    """One label's value, without decoding the others."""
    return unquote(escaped_value_in(text, name))


def only(text: str, names: tuple[str, ...]) -> str:
    """The text without the labels that are not named."""
    kept = ""
    for name in _in_order(*names):
        if value := escaped_value_in(text, name):
            kept += f",{name}={value}"
    return kept and f"{kept},"


def escaped_value_in(text: str, name: str) -> str:
    """As the store compares it."""
    return text.partition(f",{name}=")[2].partition(",")[0]


def describe(labels: Labels) -> str:
    """For a message, in which a value must not be able to start a new line."""
    return ", ".join(f"{name}={value if value.isprintable() else ascii(value)}" for name, value in labels.items())


def check_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ValueError(f"{name[:40]!r} is not a label's name, which is a-z and then up to 31 of a-z, 0-9 and _")
    return name


def checked(pairs: Iterable[tuple[str, str]], *, allowed: tuple[str, ...] = ()) -> dict[str, str]:
    """`allowed` are those of the gateway's own labels that may be named here. A ValueError says what is wrong."""
    labels: dict[str, str] = {}
    for name, value in pairs:
        if check_name(name) in SET_BY_GATEWAY and name not in allowed:
            raise ValueError(f"the gateway sets the label `{name}` itself")
        if len(value.encode(errors="replace")) > LONGEST_VALUE:
            raise ValueError(f"the value of `{name}` is longer than {LONGEST_VALUE} bytes")
        if labels.setdefault(name, value) != value:
            raise ValueError(f"`{name}` has two values")
        if len(labels) > MOST:
            raise ValueError(f"there are more than {MOST} labels")
    return {name: value for name, value in labels.items() if value}


def fitted(value: str) -> str:
    """For a value that is no cause for a refusal. A long one is shortened, and stays distinct."""
    if len(encoded := value.encode()) <= LONGEST_VALUE:
        return value
    return f"{encoded[: LONGEST_VALUE - 17].decode(errors='ignore')}~{hashlib.sha256(encoded).hexdigest()[:16]}"


def parse_pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError("write each label as NAME=VALUE, like user=u42")
    return name.strip(), value.strip()


def from_pairs(texts: Iterable[str] | None, *, allowed: tuple[str, ...] = SET_BY_GATEWAY) -> dict[str, str]:
    """From an operator's NAME=VALUE."""
    return checked(map(parse_pair, texts or ()), allowed=allowed)


def parse_header(header: bytes, *, allowed: tuple[str, ...] = ()) -> dict[str, str]:
    """The syntax is that of W3C baggage, whose properties after a semicolon mean nothing here."""
    try:
        if _IS_PLAIN_HEADER(text := header.decode()):  # Most are. All that can still be wrong is a name.
            plain = dict(_PLAIN_PAIR.findall(text))
            if len(plain) == text.count("=") and plain.keys().isdisjoint(SET_BY_GATEWAY):
                return plain
        pairs = [parse_pair(member.partition(";")[0]) for member in text.split(",") if member.strip()]
        if odd := [name for name, value in pairs if not _IN_BAGGAGE.fullmatch(value)]:
            raise ValueError(f"percent-encode any space, quote, backslash or % in the value of `{check_name(odd[0])}`")
        return checked([(name, unquote(value, errors="strict")) for name, value in pairs], allowed=allowed)
    except UnicodeError:
        raise ValueError("a value is not UTF-8") from None
