"""One spelling for every path, and the operation that it belongs to."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_to_bytes

from gateway.refusal import Refusal

METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_LONGEST_PATH = 4096
_ESCAPE = re.compile(r"%([0-9a-fA-F]{2})?")
_UNRESERVED = re.compile(r"[\w.~-]", re.ASCII)
_PART = re.compile(r"\{(\w+)\}")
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
        return self.method, *(_plain(unquote(_PART.sub("{}", part))) for part in parts)

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(_PART.findall(self.path))


def parse_route(text: str) -> RoutePattern:
    *method, path = text.split() or [""]
    route = RoutePattern(method[0].upper() if method else "*", path)
    if len(method) > 1 or not path.startswith("/") or route.method not in ("*", *METHODS) or "?" in path:
        raise ValueError(f"{text!r} is not a route; write it like POST /v1/things/{{id}}")
    parts = path.rstrip("/").split("/")
    if "**" in parts[:-1] or not all(re.fullmatch(r"\*\*|(?!:)[^{}*<>]*(\{\w+\}[^{}*<>]*)?", part) for part in parts):
        raise ValueError(
            f"in {text!r}, {{name}} stands for one whole segment or one part of it, and ** for the rest of the path"
        )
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
    return _trimmed(segment).casefold()


def _trimmed(segment: str) -> str:
    return segment.partition(";")[0].strip().rstrip(". ")


Match = tuple[str, tuple[tuple[str, str], ...]]  # An operation, and what stood for each `{name}`.


@dataclass
class _Node:
    children: dict[str, "_Node"] = field(default_factory=dict)
    operations: dict[str, tuple[str, tuple[str, ...]]] = field(
        default_factory=dict
    )  # By method, with the parts' names.
    spellings: set[str] = field(default_factory=set)  # Of the segment that leads here.
    with_parts: list[str] = field(default_factory=list)  # The children that have a `{}`, the most specific first.


class Router:
    """The most specific route wins: a literal before `{name}:verb`, that before `{name}`, and that before `**`."""

    def __init__(self, routes: dict[RoutePattern, str]) -> None:
        self._root = _Node()
        for route, operation in routes.items():
            node = self._root
            for part, spelling in zip(route.shape[1:], _parts(route.path, "/"), strict=True):
                if "{}" in part:
                    node.with_parts = sorted({*node.with_parts, part}, key=lambda shape: (-len(shape), shape))
                node = node.children.setdefault(part, _Node())
                node.spellings.add(unquote(_PART.sub("{}", spelling)))
            node.operations[route.method] = operation, route.parts

    def match(self, method: str, segments: list[str], *, exact: bool = False) -> Match | None:
        """With `exact`, a literal matches only as it is spelt, as it does for a strict server."""
        return _match(self._root, method.upper(), segments, (), exact)


def _match(node: _Node, method: str, rest: list[str], ids: tuple[str, ...], exact: bool) -> Match | None:
    for child, found in _ways_on(node, rest[0], exact) if rest else ():
        if matched := _match(child, method, rest[1:], ids + found, exact):
            return matched
    for end in (None if rest else node, node.children.get("**")):
        for spelling in (method, "GET" if method == "HEAD" else method, "*"):
            if end and spelling in end.operations:
                operation, names = end.operations[spelling]
                return operation, tuple(zip(names, ids, strict=True))
    return None


def _ways_on(node: _Node, segment: str, exact: bool) -> Iterator[tuple[_Node, tuple[str, ...]]]:
    plain = _plain(segment)
    literal = None if "{}" in plain or plain == "**" else node.children.get(plain)
    if literal and (not exact or segment in literal.spellings):
        yield literal, ()
    for shape in node.with_parts:
        child = node.children[shape]
        if shape == "{}":
            yield child, (segment,)
            continue
        # A lenient server may or may not cut a segment at its semicolon.
        for text in (segment,) if exact else (_trimmed(segment), segment.strip()):
            for spelling in child.spellings:
                pattern = "(.+)".join(map(re.escape, spelling.split("{}")))
                if found := re.fullmatch(pattern, text, re.DOTALL if exact else re.DOTALL | re.IGNORECASE):
                    yield child, (found[1],)
