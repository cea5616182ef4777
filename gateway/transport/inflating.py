"""Decodes a compressed reply a bounded piece at a time, however far it expands."""

import zlib
from collections.abc import Iterator
from typing import Any

from gateway.transport.headers import Headers, header

_AT_ONCE = 262_144


class Inflater:
    def __init__(self, encoding: str) -> None:
        self.readable = encoding in ("gzip", "x-gzip", "deflate")
        self._may_be_raw = encoding == "deflate"  # Some servers leave out its zlib header.
        self._stream: Any = None

    @classmethod
    def of(cls, headers: Headers) -> "Inflater | None":
        encoding = header(headers, b"content-encoding").strip().lower()
        return None if encoding in ("", "identity") else cls(encoding)

    def feed(self, chunk: bytes) -> Iterator[bytes]:
        pending = False
        while self.readable and (chunk or pending):
            if self._stream is None or self._stream.eof:
                raw = self._may_be_raw and chunk[0] & 0x0F != 8
                self._stream = zlib.decompressobj(-zlib.MAX_WBITS if raw else zlib.MAX_WBITS | 32)
            try:
                plain = self._stream.decompress(chunk, _AT_ONCE)
            except zlib.error:
                self.readable = False
                return
            chunk = self._stream.unused_data if self._stream.eof else self._stream.unconsumed_tail
            pending = len(plain) == _AT_ONCE and not self._stream.eof
            yield plain
