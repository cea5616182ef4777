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
    """Gathers `usage` from server-sent events."""

    def __init__(self) -> None:
        self.usage: dict[str, Any] = {}
        self.final = False
        self._line = Piece()

    def add(self, chunk: bytes) -> None:
        *ended, rest = chunk.replace(b"\r", b"\n").split(b"\n")
        for part in ended:
            self._line.add(part)
            if self._line.data:
                self.end_line()
        self._line.add(rest)

    def end_line(self) -> None:
        line, self._line = self._line, Piece()
        if b'"usage"' not in line.data:
            return
        event = parse_json(bytes(line.data.removeprefix(b"data:"))) if line.whole else {"usage": line.usage_at_end()}
        usage = members(event, "usage") or members(event, "response", "usage") or members(event, "message", "usage")
        if usage:
            self.usage |= {name: count for name, count in list(usage.items())[:20] if count is not None}
            self.usage = dict(list(self.usage.items())[:40])
            # The first event of a Messages stream counts output that has hardly begun.
            self.final = dig(event, "type") != "message_start"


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
        """Fill in the reply's `document` and `usage`."""
        reply, content = self._reply, self._content
        if not self._readable:
            return
        if isinstance(content, Events):
            content.end_line()
            reply.usage = content.usage if content.final else {}
        elif content.whole:
            reply.document = parse_json(bytes(content.data))
            reply.usage = members(reply.document, "usage")
        else:
            reply.usage = content.usage_at_end()
