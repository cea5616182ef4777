"""Reads a reply as it streams past, in bounded memory, for what it says about cost."""

import json
import re
from decimal import Decimal
from typing import Any

from gateway.providers.api import dig, members, parse_json
from gateway.providers.exchange import Reply
from gateway.proxy.inflating import Inflater

LARGEST_DOCUMENT = 524_288
_TAIL = 16_384
_LARGEST_INFLATED = 256_000_000
_USAGE = re.compile(rb'(?<!\\)"usage"\s*:\s*(?=\{)')
_ERROR_KEYS = {
    *("error", "type", "message", "code", "param", "detail", "details", "retryable", "fallback_available"),
    *("status", "status_code", "success", "ok", "request_id", "sequence_number"),
}
_decode_start = json.JSONDecoder(parse_float=Decimal, parse_constant=Decimal).raw_decode


class Piece:
    """Some JSON: all of it while it is small, and then only its end, where token counts come."""

    def __init__(self) -> None:
        self.data = bytearray()
        self.whole = True

    def add(self, chunk: bytes) -> None:
        self.data += chunk
        if len(self.data) > LARGEST_DOCUMENT:
            del self.data[:-_TAIL]
            self.whole = False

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
        self.start = Piece()  # all of it until its first event, as an error may come as plain JSON instead
        self._has_events = self._has_output = False
        self._line = Piece()

    def add(self, chunk: bytes) -> None:
        if not self._has_events:
            self.start.add(chunk)
        *ended, rest = chunk.replace(b"\r", b"\n").split(b"\n")
        for part in ended:
            self._line.add(part)
            if self._line.data:
                self._end_line()
        self._line.add(rest)

    def finish(self) -> None:
        self._end_line()
        if not (self._has_events or self.error) and self.start.whole:
            lines = [line for line in bytes(self.start.data).splitlines() if not line.startswith(b":")]
            self.error = error_in(parse_json(b"\n".join(lines)))

    def _end_line(self) -> None:
        line, self._line = self._line, Piece()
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


class Tap:
    def __init__(self, reply: Reply) -> None:
        self._reply = reply
        self._content = Events() if "event-stream" in reply.header(b"content-type") else Piece()
        self._inflater = Inflater.of(reply)
        self._inflated = 0

    def feed(self, chunk: bytes) -> None:
        if self._inflater is None:
            self._content.add(chunk)
            return
        for plain in self._inflater.feed(chunk):
            self._content.add(plain)
            self._inflated += len(plain)
            self._inflater.readable = self._inflated < _LARGEST_INFLATED

    @property
    def _readable(self) -> bool:
        return self._inflater is None or self._inflater.readable

    @property
    def body(self) -> bytes | None:
        """The decoded body, if it is small."""
        content = self._content
        return bytes(content.data) if self._readable and isinstance(content, Piece) and content.whole else None

    def finish(self) -> None:
        """Fill in the reply's `document`, `usage` and `error`."""
        reply, content = self._reply, self._content
        if not self._readable:
            return
        if isinstance(content, Events):
            content.finish()
            reply.usage, reply.error = content.usage if content.final else {}, content.error
        elif content.whole:
            reply.document = parse_json(bytes(content.data))
            reply.usage = members(reply.document, "usage")
            reply.error = error_in(reply.document) if reply.status < 300 else None
        else:
            reply.usage = content.usage_at_end()
