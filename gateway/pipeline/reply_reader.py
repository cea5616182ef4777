"""Turns a provider's response, as it streams past, into the `Reply` that a provider's code is shown."""

from gateway.pricing.usage_reader import usage_reader
from gateway.providers.calls import Reply
from gateway.transport.headers import header
from gateway.transport.inflating import Inflater
from gateway.transport.interface import Response

_LARGEST_INFLATED = 256_000_000


class ReplyReader:
    __slots__ = ("_content", "_inflated", "_inflater", "_response")

    def __init__(self, response: Response, names: frozenset[str] = frozenset(), *, reads_body: bool = True) -> None:
        self._response = response
        self._content = usage_reader(header(response.headers, b"content-type"), names) if reads_body else None
        self._inflater = Inflater.of(response.headers) if reads_body else None
        self._inflated = 0

    def feed(self, chunk: bytes) -> None:
        if self._content and self._inflater:
            for plain in self._inflater.feed(chunk):
                self._content.add(plain)
                self._inflated += len(plain)
                self._inflater.readable = self._inflated < _LARGEST_INFLATED
        elif self._content:
            self._content.add(chunk)

    def read(self) -> Reply:
        response = self._response
        complete = response.ended and not response.error
        if self._content is None or (self._inflater and not self._inflater.readable):
            return Reply(response.status, response.headers, complete=complete)
        content = self._content.read(complete)
        error, body = content.error if response.status < 300 else None, content.body if complete else None
        return Reply(
            response.status, response.headers, content.document, content.usage, content.details, error, body, complete
        )


def read_so_far(response: Response) -> Reply:
    reader = ReplyReader(response)
    reader.feed(response.peek())
    return reader.read()
