"""Picks a few members out of a JSON object of any size, as it arrives and in bounded memory."""

import json
import re
from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache
from typing import Any, Final

from msgspec import Struct

from gateway.refusal import Refusal

UNREADABLE: Final = object()  # stands for a value that is present but could not be read

RAW = "~"
DEEPEST = 200
LARGEST_VALUE = 8192
MOST_KEPT = 32_768

_STRING = rb'"(?:[^"\\]++|\\.)*+"'
_REST_OF_STRING = re.compile(rb'(?:[^"\\]++|\\.)*+', re.DOTALL)
_WHOLE_ESCAPES = re.compile(rb'(?:[^"\\]++|\\u....|\\[^u])*+', re.DOTALL)
_ESCAPE = re.compile(rb"\\u[dD][89abAB]..\\u[dD][c-fC-F]..|\\u....|\\.", re.DOTALL)
_CONTINUATION_BYTES = bytes(range(0x80, 0xC0))
_GROUP_LEVELS = 3


def _skipping(punctuation: bytes, levels: int) -> bytes:
    """A pattern for scalars, whole strings, and whole arrays and objects up to `levels` deep."""
    group = rb"|[\[{]%s[\]}]" % _skipping(b",:", levels - 1) if levels else b""
    return rb"(?:[\s\w.+%s-]++|%s%s)*+" % (punctuation, _STRING, group)


_SKIP_AT_TOP = re.compile(_skipping(b"", _GROUP_LEVELS), re.DOTALL)
_SKIP_NESTED = re.compile(_skipping(b",:", _GROUP_LEVELS), re.DOTALL)
_SKIP_NEAR_DEEPEST = re.compile(_skipping(b",:", 0), re.DOTALL)


class Members(tuple[tuple[str, Any], ...]):
    """A JSON object with its duplicate keys kept."""

    __slots__ = ()


parse_members = json.JSONDecoder(object_pairs_hook=Members, parse_float=Decimal, parse_constant=Decimal).decode


class Large(Struct, frozen=True):
    """A text or a list that was measured and not kept."""

    length: int
    items: Members | None = None  # Of a list: those that were looked for, by their index.


def too_deep() -> Refusal:
    return Refusal("bad_request", f"The JSON body is nested more than {DEEPEST} levels deep.")


class JsonScanner:
    """`names` are dotted paths in lower case, in which `*` is any member or item and a final `length` is a size.

    The bytes of a value whose path ends in `RAW` are not kept, but given to `on_raw`.

    Other members are skipped unparsed. Anything that a lenient parser could split differently, such as a comment or a
    missing comma, makes the whole body unreadable.
    """

    def __init__(self, names: frozenset[str], on_raw: Callable[[bytes], None] | None = None) -> None:
        self._on_raw = on_raw
        self.spans: list[tuple[str, int, int]] = []  # Where the value of each member in `names` starts and ends.
        self.opened_at = 0
        self.count = 0  # Of its members or items.
        self.kept = 0
        self._names = names
        self._found: list[tuple[str, Any]] = []
        self._depth = self._offset = self._value_at = 0
        self._is_list = self._ended = self._malformed = self._too_deep = self._in_string = False
        self._backslash = b""  # One that ended the last chunk.
        self._name: str | None = None  # None while a name is being read.
        self._text = b""  # The start of the name or value that is being read.
        self._is_wanted, self._below = False, frozenset[str]()  # Of that value, and the paths inside it.
        self._inner: JsonScanner | _TextLength | None = None

    def feed(self, chunk: bytes) -> None:
        chunk, self._backslash = self._backslash + chunk, b""
        at = 0
        while at < len(chunk) and not self._malformed:
            if not self._depth:
                at = self._outside(chunk, at)
                continue
            end = _end_of(self._pattern(), chunk, at)
            mark = chunk[end : end + 1]
            ends_text = (
                self._depth == 1 and not self._in_string and mark in (b":", b",", b"]" if self._is_list else b"}")
            )
            if self._in_string and mark == b"\\":
                self._backslash = mark
            self._keep(chunk, at, end if ends_text or self._backslash else end + 1)
            if ends_text:
                self._end_text(mark, self._offset + end)
            elif mark and not self._backslash:
                self._pass(mark)
            at = end + 1
        self._offset += len(chunk) - len(self._backslash)

    def finish(self) -> list[tuple[str, Any]] | None:
        """None if the body is not one JSON object."""
        if self._too_deep:
            raise too_deep()
        return None if self._malformed or self._depth or self._is_list else self._found

    def value(self) -> Any:
        if self._malformed or self._depth:
            raise ValueError
        return Large(self.count, Members(self._found)) if self._is_list else Members(self._found)

    def _pattern(self) -> re.Pattern[bytes]:
        if self._in_string:
            return _REST_OF_STRING
        if self._depth == 1:
            return _SKIP_AT_TOP
        return _SKIP_NESTED if self._depth + _GROUP_LEVELS <= DEEPEST else _SKIP_NEAR_DEEPEST

    def _outside(self, chunk: bytes, at: int) -> int:
        """Only white space may come before and after the object."""
        rest = chunk[at:].lstrip()
        at = len(chunk) - len(rest) + 1
        if rest:
            self._malformed = self._ended or rest[:1] not in b"{["
            self._depth, self._is_list, self.opened_at = 1, rest.startswith(b"["), self._offset + at
            if self._is_list:
                self._begin_value("0", self.opened_at)
        return at

    def _begin_value(self, name: str, at: int) -> None:
        self._name, self._value_at = name, at
        self._is_wanted, self._below = _wanted(self._names, name.casefold())

    def _keep(self, chunk: bytes, start: int, end: int) -> None:
        if self._inner:
            self._inner.feed(chunk[start:end])
        elif self._name is not None and (RAW in self._below or not (self._is_wanted or self._below)):
            if self._on_raw and self._below:
                self._on_raw(chunk[start:end])
            self._text = self._text or chunk[start:end].lstrip()[:1]
        elif len(self._text) <= LARGEST_VALUE:
            text = (self._text + chunk[start:end]).lstrip()
            self._text = text[: LARGEST_VALUE + 1]
            if self._below and text[:1] in (b"{", b"["):
                self._inner = JsonScanner(self._below, self._on_raw)
            elif "length" in self._below and text[:1] == b'"' and (len(text) > LARGEST_VALUE or not self._is_wanted):
                self._inner, text = _TextLength(), text[1:]
            if self._inner:
                self._inner.feed(text)

    def _pass(self, mark: bytes) -> None:
        if mark == b'"':
            self._in_string = not self._in_string
        elif mark in b"[{":
            self._depth += 1
            self._malformed = self._too_deep = self._depth > DEEPEST
        elif mark in b"]}" and self._depth > 1:
            self._depth -= 1
        else:
            self._malformed = True

    def _end_text(self, mark: bytes, at: int) -> None:
        name, text = self._name, self._text
        if mark == b":":
            found = _name_in(text)
            self._malformed = name is not None or found is None
            self._begin_value(found or "", at + 1)
        elif name is None or (self._is_list and not text):
            self._malformed = bool(text) or mark == b","
        else:
            self.count += 1
            if self._is_wanted or (self._below and RAW not in self._below):
                self._end_value(name, text, at)
            self._name, self._below, self._inner = None, frozenset(), None
            if self._is_list:
                self._begin_value(str(self.count), at + 1)
        self._text = b""
        if mark in b"]}":
            self._depth, self._ended = 0, True

    def _end_value(self, name: str, text: bytes, at: int) -> None:
        try:
            value = self._inner.value() if self._inner else _parse(text) if len(text) <= LARGEST_VALUE else UNREADABLE
        except (ValueError, ArithmeticError):
            self._malformed = True
            return
        if self._is_list and not self._is_wanted and not _holds_anything(value, self._below):
            return  # A long list must not be kept for items that hold nothing of interest.
        self._found.append((name, value))
        self.spans.append((name, self._value_at, at))
        self.kept += len(name) + (self._inner.kept if self._inner else len(text))
        self._malformed = self.kept > MOST_KEPT


class _TextLength:
    """Counts the characters of a JSON string, from after its opening quote."""

    kept = 1

    def __init__(self) -> None:
        self._length = 0
        self._rest = b""

    def feed(self, chunk: bytes) -> None:
        data = self._rest + chunk
        end = _end_of(_WHOLE_ESCAPES, data, 0)
        self._length += len(_ESCAPE.sub(b"x", data[:end]).translate(None, _CONTINUATION_BYTES))
        self._rest = data[end:].rstrip()[:6] if data[end:].startswith(b'"') else data[end:][:6]

    def value(self) -> Large:
        if self._rest != b'"':
            raise ValueError
        return Large(self._length)


def _wanted(names: frozenset[str], name: str) -> tuple[bool, frozenset[str]]:
    below = _paths_below(names)
    return name in names or "*" in names, below.get(name) or below.get("*", frozenset())


@lru_cache(maxsize=256)
def _paths_below(names: frozenset[str]) -> dict[str, frozenset[str]]:
    split = [path.partition(".") for path in names if "." in path]
    return {name: frozenset(rest for other, _, rest in split if other in (name, "*")) for name, _, _ in split}


def _holds_anything(value: Any, paths: frozenset[str]) -> bool:
    if isinstance(value, Members):
        return any(
            _wanted(paths, name.casefold())[0] or _holds_anything(inner, _wanted(paths, name.casefold())[1])
            for name, inner in value
        )
    return ("length" in paths and isinstance(value, Large)) or (isinstance(value, Large) and bool(value.items))


def _end_of(pattern: re.Pattern[bytes], chunk: bytes, start: int) -> int:
    found = pattern.match(chunk, start)
    return found.end() if found else start


def _parse(text: bytes) -> Any:
    return parse_members(text.decode(errors="replace"))


def _name_in(text: bytes) -> str | None:
    if len(text) > LARGEST_VALUE and text.startswith(b'"') and not re.match(_STRING, text, re.DOTALL):
        return ""  # It is longer than any name that is wanted.
    try:
        name = _parse(text)
    except (ValueError, ArithmeticError, RecursionError):
        return None
    return name if isinstance(name, str) else None
