"""Keeps the usage that the gateway asked for from a caller that did not, so that its events are as they would be."""

import re

from gateway.transport.headers import Headers, header
from gateway.transport.inflating import Inflater

ASK_FOR_USAGE = "stream_options.include_usage", True

_LARGEST_HELD = 65_536
_EVENT = re.compile(rb".*?(?:\r\n\r\n|\n\n|\r\r)", re.DOTALL)
_NULL_USAGE = re.compile(rb',\s*"usage"\s*:\s*null')
_FIRST_NULL_USAGE = re.compile(rb'\{"usage"\s*:\s*null\s*,\s*')
_NO_CHOICES = re.compile(rb'"choices"\s*:\s*\[\s*\]')
_USAGE = re.compile(rb'"usage"\s*:\s*\{')


def is_plain_stream(headers: Headers) -> bool:
    return "event-stream" in header(headers, b"content-type") and Inflater.of(headers) is None


class UsageFilter:
    def __init__(self) -> None:
        self._held = b""  # An event that has not ended yet. No client acts on one.

    def feed(self, chunk: bytes, *, last: bool) -> bytes:
        data, events, end = self._held + chunk, [], 0
        if data.endswith(b"\n\n") and not _USAGE.search(data):  # Nearly always, these are whole events of text.
            self._held = b""
            return _without_null_usage(data)
        while event := _EVENT.match(data, end):
            events.append(event[0])
            end = event.end()
        self._held = data[end:]
        if last or len(self._held) > _LARGEST_HELD:
            events.append(self._held)
            self._held = b""
        return _without_null_usage(
            b"".join(event for event in events if not (_USAGE.search(event) and _NO_CHOICES.search(event)))
        )


def _without_null_usage(events: bytes) -> bytes:
    events = _NULL_USAGE.sub(b"", events)
    return _FIRST_NULL_USAGE.sub(b"{", events) if b'{"usage"' in events else events
