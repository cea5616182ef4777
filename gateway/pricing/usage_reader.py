"""Reads a reply as it streams past, in bounded memory, for what it says about cost."""

import json
import re
from decimal import Decimal
from typing import Any

from msgspec import Struct

from gateway.documents import dig, members, parse_json

LARGEST_DOCUMENT = 524_288
_TAIL = 16_384
_USAGE = re.compile(rb'(?<!\\)"usage"\s*:\s*(?=\{)')
_ERROR_KEYS = {
    *("error", "type", "message", "code", "param", "detail", "details", "retryable", "fallback_available"),
    *("status", "status_code", "success", "ok", "request_id", "sequence_number"),
}
_decode_start = json.JSONDecoder(parse_float=Decimal, parse_constant=Decimal).raw_decode


class Content(Struct, frozen=True):
    """What a reply's body says."""

    body: bytes | None = None  # The decoded body, if it is small and is no stream.
    document: Any = None
    usage: dict[str, Any] = {}
    error: Any = None  # Its JSON, or its event, if that is an error with no output before it.


class Document:
    """Some JSON: all of it while it is small, and then only its end, where token counts come."""

    def __init__(self) -> None:
        self.data = bytearray()
        self.whole = True

    def add(self, chunk: bytes) -> None:
        self.data += chunk
        if len(self.data) > LARGEST_DOCUMENT:
            del self.data[:-_TAIL]
            self.whole = False

    def read(self) -> Content:
        if not self.whole:
            return Content(usage=self.usage_at_end())
        document = parse_json(body := bytes(self.data))
        return Content(body, document, members(document, "usage"), error_in(document))

    def usage_at_end(self) -> dict[str, Any]:
        for found in reversed(list(_USAGE.finditer(self.data[-_TAIL:]))):
            try:
                return members(_decode_start(self.data[-_TAIL:][found.end() :].decode(errors="replace"))[0])
            except (ValueError, ArithmeticError, RecursionError):
                continue
        return {}


class Events:
    """Gathers `usage` from server-sent events, and an error that comes before any output."""

    def __init__(self) -> None:
        self.usage: dict[str, Any] = {}
        self.final = False
        self.error: Any = None
        self.start = Document()  # all of it until its first event, as an error may come as plain JSON instead
        self._has_events = self._has_output = False
        self._line = Document()

    def add(self, chunk: bytes) -> None:
        if not self._has_events:
            self.start.add(chunk)
        *ended, rest = chunk.replace(b"\r", b"\n").split(b"\n")
        for part in ended:
            self._line.add(part)
            if self._line.data:
                self._end_line()
        self._line.add(rest)

    def read(self) -> Content:
        self._end_line()
        if not (self._has_events or self.error) and self.start.whole:
            lines = [line for line in bytes(self.start.data).splitlines() if not line.startswith(b":")]
            self.error = error_in(parse_json(b"\n".join(lines)))
        return Content(usage=self.usage if self.final else {}, error=self.error)

    def _end_line(self) -> None:
        line, self._line = self._line, Document()
        if not self._has_output and (line.data.startswith(b"data:") or not line.whole):
            self._note_first(bytes(line.data.removeprefix(b"data:")).strip())
        if b'"usage"' not in line.data:
            return
        event = parse_json(bytes(line.data.removeprefix(b"data:"))) if line.whole else {"usage": line.usage_at_end()}
        usage = members(event, "usage") or members(event, "response", "usage") or members(event, "message", "usage")
        if usage:
            self.usage |= {name: count for name, count in list(usage.items())[:20] if count is not None}
            self.usage = dict(list(self.usage.items())[:40])
            # The first event of a Messages stream counts output that has hardly begun.
            self.final = dig(event, "type") != "message_start"

    def _note_first(self, data: bytes) -> None:
        self._has_events = True
        event = parse_json(data)
        if error := error_in(event):
            self.error = self.error or error
        elif data not in (b"", b"[DONE]") and dig(event, "type") != "ping":
            self._has_output, self.error = True, None


def error_in(document: Any) -> Any:
    """The document, if it is an error and nothing else. A success may have an `error` that is empty."""
    if not isinstance(document, dict) or not document.keys() <= _ERROR_KEYS:
        return None
    error = document.get("error")
    is_error = any(error.values()) if isinstance(error, dict) else error or document.get("type") == "error"
    return document if is_error else None


def usage_reader(content_type: str) -> Events | Document:
    """It is given the decoded body in pieces with `add`, and then tells what it found with `read`."""
    return Events() if "event-stream" in content_type else Document()
