"""A call as a route sees it, and the bounded record of the calls received."""

from collections import Counter, deque
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any
from urllib.parse import parse_qsl

from starlette.types import Receive, Scope

from gateway.sandbox.core.body import FORM_TYPES, LONGEST_VALUE, Reader
from gateway.sandbox.core.replies import Json, Refused

CALLS_KEPT = 1000
PATHS_COUNTED = 10_000


@dataclass(slots=True)
class Record:
    method: str
    path: str
    query: str
    headers: dict[str, str]
    at: float
    size: int = 0
    json: Any = None
    status: int | None = None  # None until answered, and for good if the reply was dropped


@dataclass(slots=True)
class Call:
    record: Record
    is_websocket: bool
    params: dict[str, str] = field(default_factory=dict)
    body: Any = None
    unreadable: str | None = None

    @classmethod
    def from_scope(cls, scope: Scope, at: float) -> "Call":
        headers: dict[str, str] = {}
        for raw_name, raw_value in scope["headers"]:
            name, value = raw_name.decode("latin-1").lower(), raw_value.decode("latin-1")
            headers[name] = f"{headers[name]}, {value}" if name in headers else value
        record = Record(scope.get("method", "GET"), scope["path"], scope["query_string"].decode("latin-1"), headers, at)
        return cls(record, is_websocket=scope["type"] == "websocket")

    async def read(self, receive: Receive, reader: Reader) -> bool:
        """Take in the body. False if the caller hung up before sending all of it."""
        more = not self.is_websocket
        while more:
            message = await receive()
            if message["type"] == "http.disconnect":
                return False
            chunk, more = message.get("body", b""), message.get("more_body", False)
            self.record.size += len(chunk)
            if self.unreadable is None:
                try:
                    reader.feed(chunk)
                    self.body = None if more else reader.finish()
                except ValueError as error:
                    self.unreadable = f"The body cannot be read: {error}"
        if self.record.size <= LONGEST_VALUE and not self.is_form:
            self.record.json = self.body
        return True

    def header(self, name: str) -> str:
        return self.record.headers.get(name, "")

    @property
    def bearer(self) -> str:
        scheme, _, token = self.header("authorization").partition(" ")
        return token.strip() if scheme.lower() == "bearer" else ""

    @property
    def is_form(self) -> bool:
        return self.header("content-type").lower().startswith(FORM_TYPES)

    @property
    def is_json_object(self) -> bool:
        """Whether the body is a JSON object and is labelled as one."""
        return self.header("content-type").lower().startswith("application/json") and isinstance(self.body, dict)

    @property
    def query(self) -> dict[str, str]:
        return dict(parse_qsl(self.record.query))

    @property
    def fields(self) -> Json:
        if self.unreadable or not isinstance(self.body, dict | None):
            raise Refused(400, self.unreadable or "The body must be a JSON object")
        return self.body or {}

    def text(self, name: str) -> str | None:
        value = self.fields.get(name)
        if not isinstance(value, str | None):
            raise Refused(400, f"{name} must be a string")
        return value or None

    def required(self, name: str) -> str:
        if value := self.text(name):
            return value
        raise Missing(400, f"{name} is required")

    def choice(self, name: str, *allowed: str) -> str:
        """A query parameter with a fixed set of values, of which the first is its default."""
        value = self.query.get(name, allowed[0])
        if value not in allowed:
            raise Refused(400, f"{name} must be one of {', '.join(allowed)}")
        return value

    def page(self, default_limit: int, max_limit: int) -> slice:
        """The rows that the `limit` and `offset` query parameters ask for."""
        limit, offset = self.query.get("limit", str(default_limit)), self.query.get("offset", "0")
        if not (limit + offset).isdecimal() or len(limit + offset) > 20:
            raise Refused(400, "limit and offset must be whole numbers")
        return slice(int(offset), int(offset) + min(int(limit), max_limit))


class Missing(Refused):
    """A required field is absent, which some providers give a code of its own."""


class CallLog:
    def __init__(self) -> None:
        self.recent: deque[Record] = deque(maxlen=CALLS_KEPT)
        self.by_route: Counter[str] = Counter()
        self._by_path: Counter[tuple[str, str]] = Counter()

    def add(self, record: Record, route: str) -> None:
        self.recent.append(record)
        self.by_route[f"{record.method} {route}"] += 1
        # Once there are too many paths to tell apart, a new one is counted under its route's pattern.
        has_room = len(self._by_path) < PATHS_COUNTED or (record.method, record.path) in self._by_path
        self._by_path[record.method, record.path if has_room else route] += 1

    def count(self, method: str, path_glob: str) -> int:
        return sum(
            count
            for (seen_method, path), count in self._by_path.items()
            if fnmatchcase(seen_method, method.upper()) and fnmatchcase(path, path_glob)
        )
