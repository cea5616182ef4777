"""URL-encoded and multipart bodies, read as they arrive and in bounded memory."""

import re
from collections.abc import Container
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl

from python_multipart.multipart import MultipartParser

from gateway.pricing.json_scanner import MOST_KEPT, UNREADABLE

Pairs = list[tuple[str, Any]]

_MOST_FIELDS = 1000
_KEPT = 8192  # bytes of a field, or of a part's headers
_BOUNDARY = re.compile(rb';\s*boundary=(?:"([^"\\]+)"|([^\s;"]+))\s*(?:;|$)', re.IGNORECASE)
# Servers disagree about escapes in a name, and about a second name.
_DISPOSITION = re.compile(
    rb'content-disposition:form-data\s*;\s*name=(?:"([^"\\%]*)"|([\w.-]+))\s*((?!.*;\s*name\b);\s*filename.*)?',
    re.IGNORECASE,
)


class Form:
    def __init__(self, names: Container[str], separators: bytes = b"&") -> None:
        self._names = names
        self._as_ampersands = bytes.maketrans(separators, b"&" * len(separators))
        self._pairs: Pairs = []
        self._unfinished = b""
        self._fields = self._kept = 0

    @property
    def _within_limits(self) -> bool:
        return self._fields <= _MOST_FIELDS and self._kept <= MOST_KEPT

    def feed(self, chunk: bytes) -> None:
        if self._within_limits:
            *whole, rest = (self._unfinished + chunk.translate(self._as_ampersands)).split(b"&", _MOST_FIELDS + 1)
            self._fields, self._unfinished = self._fields + len(whole), rest[:_KEPT]
            for field in whole:
                self._keep(field[:_KEPT])

    def _keep(self, field: bytes) -> None:
        for name, value in parse_qsl(field.decode(errors="replace"), keep_blank_values=True):
            if name.casefold() in self._names and self._kept <= MOST_KEPT:
                self._pairs.append((name, value if len(field) < _KEPT else UNREADABLE))
                self._kept += len(field)

    def finish(self) -> Pairs | None:
        self.feed(b"&")
        return self._pairs if self._within_limits else None


class Multipart:
    def __init__(self, names: Container[str], content_type: bytes, *, reads_files: bool = False) -> None:
        """With `reads_files`, a small file counts as a value, as it does for some servers, and a large one as none."""
        self._names, self._reads_files = names, reads_files
        self._pairs: Pairs = []
        self._headers, self._data = bytearray(), bytearray()  # the starts of those of the part that is being read
        self._parts = self._kept = 0
        self._colon = b""
        self._ended = False
        self._parser: MultipartParser | None = None
        found = _BOUNDARY.search(content_type)
        boundary = found[1] or found[2] if found else b""
        self._delimiter, self._delimiters, self._tail = b"--" + boundary, 0, b""
        if boundary and len(re.findall(rb"(?i);\s*boundary", content_type)) == 1:
            with suppress(ValueError):
                self._parser = MultipartParser(
                    boundary,
                    {
                        "on_header_begin": self._begin_header,
                        "on_header_field": lambda data, start, end: _keep(self._headers, data, start, end),
                        "on_header_value": self._header_value,
                        "on_part_data": lambda data, start, end: _keep(self._data, data, start, end),
                        "on_part_end": self._end_part,
                        "on_end": lambda: setattr(self, "_ended", True),
                    },
                )

    def _begin_header(self) -> None:
        _keep(self._headers, b"\n", 0, 1)
        self._colon = b":"

    def _header_value(self, data: bytes, start: int, end: int) -> None:
        _keep(self._headers, self._colon + data[start:end], 0, _KEPT)
        self._colon = b""

    def _end_part(self) -> None:
        headers, data = bytes(self._headers), self._data
        self._headers, self._data = bytearray(), bytearray()
        self._parts += 1
        lines = [line for line in headers.split(b"\n") if line.lower().startswith(b"content-disposition")]
        found = _DISPOSITION.fullmatch(lines[0]) if len(lines) == 1 and len(headers) < _KEPT else None
        if not found:
            raise ValueError("a part has no clear name")
        name = (found[1] or found[2] or b"").decode(errors="replace")
        if name.casefold() in self._names and not (self._reads_files and found[3] and len(data) >= _KEPT):
            opaque = (
                (found[3] and not self._reads_files) or b"transfer-encoding" in headers.lower() or len(data) >= _KEPT
            )
            self._pairs.append((name, UNREADABLE if opaque else data.decode(errors="replace")))
            self._kept += len(name) + len(data)
        if self._kept > MOST_KEPT:
            raise ValueError("too much to keep")

    def feed(self, chunk: bytes) -> None:
        if self._parser is None:
            return
        seen = self._tail + chunk
        self._delimiters += seen.count(self._delimiter)
        self._tail = seen[1 - len(self._delimiter) :]
        try:
            if self._delimiters > _MOST_FIELDS + 1:
                raise ValueError("too many parts")
            if not self._ended:
                self._parser.write(chunk)
        except ValueError:
            self._parser = None

    def finish(self) -> Pairs | None:
        # Where ours passed over a delimiter, as after a bare line feed, a laxer parser finds another part.
        return self._pairs if self._parser and self._ended and self._delimiters == self._parts + 1 else None


def _keep(kept: bytearray, data: bytes, start: int, end: int) -> None:
    kept += data[start : min(end, start + _KEPT - len(kept))]
