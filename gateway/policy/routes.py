"""One spelling for every path, and the operation that it belongs to."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_to_bytes

from gateway.refusal import Refusal

METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_LONGEST_PATH = 4096
_UNSAFE = re.compile(rb"[\x00-\x1f\x7f]|%[0-9a-fA-F]{2}")


class Route(NamedTuple):
    method: str  # "*" for any
    path: str

    def __str__(self) -> str:
        return self.path if self.method == "*" else f"{self.method} {self.path}"

    @property
    def shape(self) -> tuple[str, ...]:
        """Equal for two routes that match the same requests."""
        parts = filter(None, self.path.split("/"))
        return self.method, *("{}" if part.startswith("{") else _plain(unquote(part)) for part in parts)


def parse_route(text: str) -> Route:
    *method, path = text.split() or [""]
    route = Route(method[0].upper() if method else "*", path)
    if len(method) > 1 or not path.startswith("/") or route.method not in ("*", *METHODS) or "?" in path:
        raise ValueError(f"{text!r} is not a route; write it like POST /v1/things/{{id}}")
    parts = path.rstrip("/").split("/")
    if "**" in parts[:-1] or not all(re.fullmatch(r"\{\w+\}|\*\*|(?!:)[^{}*<>]*", part) for part in parts):
        raise ValueError(f"in {text!r}, {{name}} stands for one whole segment, and ** for the rest of the path")
    if "" in route.shape or re.search(r"(?i)\\|#|%2f|%5c", path):
        raise ValueError(f"no request can match {text!r}; write the path without dot segments, \\, # or %2F")
    return route


def normalise(raw_path: bytes) -> list[str]:
    """A path's segments, decoded, with empty and dot segments resolved."""
    decoded = unquote_to_bytes(raw_path).replace(b"\\", b"/")
    if len(raw_path) > _LONGEST_PATH or _UNSAFE.search(decoded):
        raise Refusal("bad_request", "The path is too long, is percent-encoded twice or holds a control character.")
    segments: list[str] = []
    for segment in decoded.decode(errors="surrogateescape").split("/"):
        if segment == "..":
            del segments[-1:]
        elif segment not in ("", "."):
            if not _plain(segment):
                raise Refusal("bad_request", "The path has a segment that servers read in different ways.")
            segments.append(segment)
    return segments


def join(segments: list[str]) -> str:
    return "/" + "/".join(quote(part, safe="!$&'()*+,;=:@", errors="surrogateescape") for part in segments)


def _plain(segment: str) -> str:
    """A segment as the most lenient of servers would read it."""
    return segment.partition(";")[0].strip().rstrip(". ").casefold()


@dataclass
class _Node:
    children: dict[str, "_Node"] = field(default_factory=dict)
    operations: dict[str, str] = field(default_factory=dict)  # by method


class Router:
    """The most specific route wins: a literal before `{name}`, and that before `**`."""

    def __init__(self, routes: dict[Route, str]) -> None:
        self._root = _Node()
        for route, operation in routes.items():
            node = self._root
            for part in route.shape[1:]:
                node = node.children.setdefault(part, _Node())
            node.operations[route.method] = operation

    def match(self, method: str, segments: list[str]) -> tuple[str, tuple[str, ...]] | None:
        """The operation, and the segments that stood for each `{name}`."""
        return _match(self._root, method.upper(), segments, ())


def _match(node: _Node, method: str, rest: list[str], ids: tuple[str, ...]) -> tuple[str, tuple[str, ...]] | None:
    if rest:
        literal = _plain(rest[0])
        for part, found in ((literal, ids), ("{}", (*ids, rest[0]))):
            child = None if literal in ("{}", "**") and found is ids else node.children.get(part)
            if child and (matched := _match(child, method, rest[1:], found)):
                return matched
    for end in (None if rest else node, node.children.get("**")):
        for spelling in (method, "GET" if method == "HEAD" else method, "*"):
            if end and spelling in end.operations:
                return end.operations[spelling], ids
    return None
