"""One spelling for every path, and the operation that it belongs to."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_to_bytes

from gateway.refusal import Refusal

METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_LONGEST_PATH = 4096
_ESCAPE = re.compile(r"%([0-9a-fA-F]{2})?")
_UNRESERVED = re.compile(r"[\w.~-]", re.ASCII)
_UNSAFE = re.compile(rb"[\x00-\x1f\x7f]|%[0-9a-fA-F]{2}")


class RoutePattern(NamedTuple):
    method: str  # "*" for any
    path: str

    def __str__(self) -> str:
        return self.path if self.method == "*" else f"{self.method} {self.path}"

    @property
    def shape(self) -> tuple[str, ...]:
        """Equal for two routes that match the same requests."""
        parts = filter(None, self.path.split("/"))
        return self.method, *("{}" if part.startswith("{") else _plain(unquote(part)) for part in parts)


def parse_route(text: str) -> RoutePattern:
    *method, path = text.split() or [""]
    route = RoutePattern(method[0].upper() if method else "*", path)
    if len(method) > 1 or not path.startswith("/") or route.method not in ("*", *METHODS) or "?" in path:
        raise ValueError(f"{text!r} is not a route; write it like POST /v1/things/{{id}}")
    parts = path.rstrip("/").split("/")
    if "**" in parts[:-1] or not all(re.fullmatch(r"\{\w+\}|\*\*|(?!:)[^{}*<>]*", part) for part in parts):
        raise ValueError(f"in {text!r}, {{name}} stands for one whole segment, and ** for the rest of the path")
    if "" in route.shape or re.search(r"(?i)\\|#|%2f|%5c", path):
        raise ValueError(f"no request can match {text!r}; write the path without dot segments, \\, # or %2F")
    return route


def normalise(raw_path: bytes) -> list[str]:
    """A path's segments as they are forwarded: without empty and dot segments, and otherwise encoded as sent."""
    decoded = unquote_to_bytes(raw_path)
    if len(raw_path) > _LONGEST_PATH or _UNSAFE.search(decoded):
        raise Refusal("bad_request", "The path is too long, is percent-encoded twice or holds a control character.")
    if not all(_plain(part) or part in (".", "..") for part in _parts(decoded.decode(errors="replace"), "/\\")):
        raise Refusal("bad_request", "The path has a segment that servers read in different ways.")
    segments = _resolved(raw_path)
    # Servers disagree about a dot segment behind an encoded slash, so such a path goes out with real ones.
    hides_dots = any({".", ".."} & {*_parts(unquote(segment), "/\\")} for segment in segments)
    return with_real_slashes(raw_path) if hides_dots else segments


def with_real_slashes(raw_path: bytes) -> list[str]:
    return _resolved(re.sub(rb"(?i)%2f|%5c", b"/", raw_path))


def readings(segments: list[str]) -> list[list[str]]:
    """The decoded segments that a server may see. An encoded slash separates two segments for some servers only."""
    decoded = [unquote(segment, errors="surrogateescape") for segment in segments]
    found: list[list[str]] = []
    for separators in ("/\\", "/", ""):
        if (reading := [part for segment in decoded for part in _parts(segment, separators)]) not in found:
            found.append(reading)
    return found


def plain_path(segments: list[str]) -> str:
    """A path as the most lenient of servers would read it."""
    return "/" + "/".join(map(_plain, readings(segments)[0]))


def _parts(text: str, separators: str) -> list[str]:
    return [part for part in re.split(f"[{re.escape(separators)}]", text) if part] if separators else [text]


def _resolved(raw_path: bytes) -> list[str]:
    segments: list[str] = []
    for segment in _parts(_ESCAPE.sub(_needed, quote(raw_path, safe="!$&'()*+,;=:@/\\%")), "/\\"):
        if segment == "..":
            del segments[-1:]
        elif segment != ".":
            segments.append(segment)
    return segments


def _needed(escape: re.Match[str]) -> str:
    """Only an escape of a letter, a digit or one of `-._~` means the same when it is decoded."""
    if not escape[1]:
        return "%25"
    return character if _UNRESERVED.fullmatch(character := chr(int(escape[1], 16))) else escape[0]


def _plain(segment: str) -> str:
    """A segment as the most lenient of servers would read it."""
    return segment.partition(";")[0].strip().rstrip(". ").casefold()


Match = tuple[str, tuple[str, ...]]  # an operation, and the segments that stood for each `{name}`


@dataclass
class _Node:
    children: dict[str, "_Node"] = field(default_factory=dict)
    operations: dict[str, str] = field(default_factory=dict)  # by method
    spellings: set[str] = field(default_factory=set)  # of the segment that leads here


class Router:
    """The most specific route wins: a literal before `{name}`, and that before `**`."""

    def __init__(self, routes: dict[RoutePattern, str]) -> None:
        self._root = _Node()
        for route, operation in routes.items():
            node = self._root
            for part, spelling in zip(route.shape[1:], _parts(route.path, "/"), strict=True):
                node = node.children.setdefault(part, _Node())
                node.spellings.add(unquote(spelling))
            node.operations[route.method] = operation

    def match(self, method: str, segments: list[str], *, exact: bool = False) -> Match | None:
        """With `exact`, a literal matches only as it is spelt, as it does for a strict server."""
        return _match(self._root, method.upper(), segments, (), exact)


def _match(node: _Node, method: str, rest: list[str], ids: tuple[str, ...], exact: bool) -> Match | None:
    if rest:
        literal = None if (plain := _plain(rest[0])) in ("{}", "**") else node.children.get(plain)
        if literal and exact and rest[0] not in literal.spellings:
            literal = None
        for child, found in ((literal, ids), (node.children.get("{}"), (*ids, rest[0]))):
            if child and (matched := _match(child, method, rest[1:], found, exact)):
                return matched
    for end in (None if rest else node, node.children.get("**")):
        for spelling in (method, "GET" if method == "HEAD" else method, "*"):
            if end and spelling in end.operations:
                return end.operations[spelling], ids
    return None
