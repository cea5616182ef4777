"""Reads a reply as it streams past, in bounded memory, for what it says about cost."""

import json
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

from msgspec import Struct, structs

from gateway.documents import dig, members, parse_json
from gateway.pricing.json_scanner import UNREADABLE, JsonScanner, Large, Members
from gateway.pricing.reply_details import NO_DETAILS, Details, details_in, usage_in

LARGEST_DOCUMENT = 524_288
_TAIL = 16_384
_USAGE = re.compile(rb'(?<!\\)"usage(?:Metadata)?"\s*:\s*(?=\{)')
_OF_INTEREST = re.compile(rb'"(?:(?:usage(?:Metadata)?|error|groundingMetadata)"\s*:\s*\{|finishReason")')
_ERROR_KEYS = {
    *("error", "type", "message", "code", "param", "detail", "details", "retryable", "fallback_available"),
    *("status", "status_code", "success", "ok", "request_id", "sequence_number"),
}
_decode_start = json.JSONDecoder(parse_float=Decimal, parse_constant=Decimal).raw_decode


class Content(Struct, frozen=True):
    """What a reply's body says."""

    body: bytes | None = None  # The decoded body, if it is small and is no stream.
    document: Any = None  # Of a large body, only the fields that were looked for.
    usage: dict[str, Any] = {}
    details: Details = Details()
    error: Any = None  # Its JSON, or its event, if that is an error with no output before it.


class Document:
    """Some JSON: all of it while it is small. Of a large one it keeps `names` and the end, where token counts come."""

    def __init__(self, names: frozenset[str] = frozenset()) -> None:
        self.data = bytearray()
        self.whole = True
        self._names = names
        self._scanner: JsonScanner | None = None

    def add(self, chunk: bytes) -> None:
        self.data += chunk
        if self._scanner:
            self._scanner.feed(chunk)
        if len(self.data) > LARGEST_DOCUMENT:
            if self.whole and self._names:
                self._scanner = JsonScanner(self._names)
                self._scanner.feed(bytes(self.data).removeprefix(b"data:"))
            del self.data[:-_TAIL]
            self.whole = False

    def parse(self) -> Any:
        if self.whole:
            return parse_json(bytes(self.data).removeprefix(b"data:"))
        with suppress(ValueError):
            return _plain(self._scanner.value()) if self._scanner else None
        return None

    def read(self, complete: bool) -> Content:
        document, body = self.parse(), bytes(self.data) if self.whole else None
        if not isinstance(document, list):
            usage = usage_in(document) if self.whole else usage_in(document) or self.usage_at_end()
            return Content(
                body, document, usage, details_in(document) if self._names else NO_DETAILS, error_in(document)
            )
        events = Events()
        for event in document:  # Without `alt=sse`, Gemini streams its events as one array.
            events.take(event)
        content = events.read(complete)
        return structs.replace(
            content,
            body=body,
            document=document,
            usage=content.usage if self.whole else content.usage or self.usage_at_end(),
        )

    def usage_at_end(self) -> dict[str, Any]:
        for found in reversed(list(_USAGE.finditer(self.data[-_TAIL:]))):
            try:
                return members(_decode_start(self.data[-_TAIL:][found.end() :].decode(errors="replace"))[0])
            except (ValueError, ArithmeticError, RecursionError):
                continue
        return {}


class Events:
    """Gathers usage from server-sent events, and an error that comes before any output."""

    def __init__(self, names: frozenset[str] = frozenset()) -> None:
        self._names = names
        self._usage: dict[str, Any] = {}
        self._details = Details()
        self._error: Any = None
        self._start = Document()  # All of it until its first event, as an error may come as plain JSON instead.
        self._line = Document(names)
        self._has_events = self._has_output = self._failed = False
        self._has_begun = False  # The counts cover more than the start of the output.
        self._is_running = False  # They are running totals, and nothing has said that the output is over.
        self._is_over = False

    def add(self, chunk: bytes) -> None:
        if not self._has_events:
            self._start.add(chunk)
        elif self._has_output and not self._line.data and chunk.endswith(b"\n") and not _OF_INTEREST.search(chunk):
            return  # Nearly always, these are whole events of text.
        *ended, rest = chunk.replace(b"\r", b"\n").split(b"\n")
        for part in ended:
            if self._line.data or not self._has_output or _OF_INTEREST.search(part):
                self._line.add(part)
                self._end_line()
        self._line.add(rest)

    def read(self, complete: bool) -> Content:
        self._end_line()
        if not (self._has_events or self._error) and self._start.whole:
            lines = [line for line in bytes(self._start.data).splitlines() if not line.startswith(b":")]
            self._error = error_in(parse_json(b"\n".join(lines)))
        is_cut_short = self._is_running and not self._is_over and (self._failed or not complete)
        return Content(
            usage=self._usage if self._has_begun and not is_cut_short else {}, details=self._details, error=self._error
        )

    def _end_line(self) -> None:
        line, self._line = self._line, Document(self._names)
        if not line.whole:
            self.take(line.parse() or {"usage": line.usage_at_end()})
        elif line.data.startswith(b"data:") and bytes(line.data[5:]).strip() in (b"", b"[DONE]"):
            self._has_events = True
        elif _OF_INTEREST.search(line.data) if self._has_output else line.data.startswith(b"data:"):
            self.take(line.parse())

    def take(self, event: Any) -> None:
        self._has_events, kind = True, dig(event, "type")
        if error := error_in(event):
            self._error, self._failed = None if self._has_output else self._error or error, True
            return
        if kind != "ping":
            self._has_output, self._error = True, None
        self._details = self._details.then(details_in(event))
        self._is_over |= bool(dig(event, "delta", "stop_reason") or dig(event, "candidates", 0, "finishReason"))
        if usage := usage_in(event):
            self._usage |= {name: count for name, count in list(usage.items())[:20] if count is not None}
            self._usage = dict(list(self._usage.items())[:40])
            self._has_begun, self._is_running = (
                kind != "message_start",
                kind == "message_delta" or "promptTokenCount" in self._usage,
            )


def error_in(document: Any) -> Any:
    """The document, if it is an error and nothing else. A success may have an `error` that is empty."""
    if not isinstance(document, dict) or not document.keys() <= _ERROR_KEYS:
        return None
    error = document.get("error")
    is_error = any(error.values()) if isinstance(error, dict) else error or document.get("type") == "error"
    return document if is_error else None


def usage_reader(content_type: str, names: frozenset[str]) -> Events | Document:
    """It is given the decoded body in pieces with `add`, and then tells what it found with `read`."""
    return Events(names) if "event-stream" in content_type else Document(names)


def _plain(value: Any) -> Any:
    if isinstance(value, Members):
        return {name: _plain(item) for name, item in value}
    if isinstance(value, Large | list):
        return [
            _plain(item) for item in ([item for _, item in value.items or ()] if isinstance(value, Large) else value)
        ]
    return None if value is UNREADABLE else value
