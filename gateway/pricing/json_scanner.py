"""Picks a few top-level members out of a JSON object of any size, as it arrives and in bounded memory."""

import json
import re
from decimal import Decimal
from typing import Any, Final

from gateway.refusal import Refusal

UNREADABLE: Final = object()  # stands for a value that is present but could not be read

DEEPEST = 200
LARGEST_VALUE = 8192
MOST_KEPT = 32_768

_STRING = rb'"(?:[^"\\]++|\\.)*+"'
_REST_OF_STRING = re.compile(rb'(?:[^"\\]++|\\.)*+', re.DOTALL)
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


def too_deep() -> Refusal:
    return Refusal("bad_request", f"The JSON body is nested more than {DEEPEST} levels deep.")


class JsonScanner:
    """Other members are skipped unparsed. Anything that a lenient parser could split differently, such as a comment or
    a missing comma, makes the whole body unreadable.
    """

    def __init__(self, names: frozenset[str]) -> None:
        self._names = names
        self._found: list[tuple[str, bytes | None]] = []
        self._kept = 0
        self._depth = 0
        self._ended = self._malformed = self._too_deep = self._in_string = False
        self._backslash = b""  # one that ended the last chunk
        self._name: str | None = None  # None while a name is being read
        self._text = b""  # the start of the name or value that is being read

    def feed(self, chunk: bytes) -> None:
        chunk, self._backslash = self._backslash + chunk, b""
        at = 0
        while at < len(chunk) and not self._malformed:
            if not self._depth:
                at = self._outside(chunk, at)
                continue
            end = _end_of(self._pattern(), chunk, at)
            mark = chunk[end : end + 1]
            ends_text = self._depth == 1 and not self._in_string and mark in (b":", b",", b"}")
            if self._in_string and mark == b"\\":
                self._backslash = mark
            self._keep(chunk, at, end if ends_text or self._backslash else end + 1)
            if ends_text:
                self._end_text(mark)
            elif mark and not self._backslash:
                self._pass(mark)
            at = end + 1

    def finish(self) -> list[tuple[str, Any]] | None:
        """None if the body is not one JSON object."""
        if self._too_deep:
            raise too_deep()
        if self._malformed or self._depth:
            return None
        try:
            return [(name, UNREADABLE if text is None else _parse(text)) for name, text in self._found]
        except (ValueError, ArithmeticError):
            return None

    def _pattern(self) -> re.Pattern[bytes]:
        if self._in_string:
            return _REST_OF_STRING
        if self._depth == 1:
            return _SKIP_AT_TOP
        return _SKIP_NESTED if self._depth + _GROUP_LEVELS <= DEEPEST else _SKIP_NEAR_DEEPEST

    def _outside(self, chunk: bytes, at: int) -> int:
        """Only white space may come before and after the object."""
        rest = chunk[at:].lstrip()
        if rest:
            self._malformed = self._ended or rest[:1] not in b"{["
            self._depth = 1 if rest.startswith(b"{") else 2  # An array is read on only to see how deep it is.
        return len(chunk) - len(rest) + 1

    def _keep(self, chunk: bytes, start: int, end: int) -> None:
        if len(self._text) <= LARGEST_VALUE and (self._name is None or self._name.casefold() in self._names):
            self._text = (self._text + chunk[start:end]).lstrip()[: LARGEST_VALUE + 1]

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

    def _end_text(self, mark: bytes) -> None:
        name, text, self._name, self._text = self._name, self._text, None, b""
        if mark == b":":
            self._name = _name_in(text)
            self._malformed = name is not None or self._name is None
        elif name is None:
            self._malformed = bool(text) or mark == b","
        elif name.casefold() in self._names:
            self._found.append((name, text if len(text) <= LARGEST_VALUE else None))
            self._kept += len(name) + len(text)
            self._malformed = self._kept > MOST_KEPT
        if mark == b"}":
            self._depth, self._ended = 0, True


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
