"""URL-encoded and multipart bodies, read as they arrive and in bounded memory."""

import re
from contextlib import suppress
from urllib.parse import parse_qsl

from python_multipart.multipart import MultipartParser

Pairs = list[tuple[str, str | None]]  # None stands for a value that could not be read

_MOST_FIELDS = 1000
_KEPT = 4096  # bytes of each field, and of each part's headers
_BOUNDARY = re.compile(rb';\s*boundary=(?:"([^"\\]+)"|([^\s;"]+))\s*(?:;|$)', re.IGNORECASE)
# Servers disagree about escapes in a name, and about a second name.
_DISPOSITION = re.compile(
    rb'content-disposition:form-data\s*;\s*name=(?:"([^"\\%]*)"|([\w.-]+))\s*((?!.*;\s*name\b);\s*filename.*)?',
    re.IGNORECASE,
)


class Form:
    def __init__(self, separators: bytes = b"&") -> None:
        self._as_ampersands = bytes.maketrans(separators, b"&" * len(separators))
        self._parts = [b""]

    def feed(self, chunk: bytes) -> None:
        if len(self._parts) <= _MOST_FIELDS:
            first, *rest = chunk.translate(self._as_ampersands).split(b"&", _MOST_FIELDS)
            self._parts[-1:] = [part[:_KEPT] for part in (self._parts[-1] + first[:_KEPT], *rest)]

    def finish(self) -> Pairs | None:
        if len(self._parts) > _MOST_FIELDS:
            return None
        return [*parse_qsl(b"&".join(self._parts).decode(errors="replace"), keep_blank_values=True)]


class Multipart:
    def __init__(self, content_type: bytes) -> None:
        self._parts: list[tuple[bytearray, bytearray]] = []  # each one's headers, and the start of its data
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
                        "on_part_begin": self._begin_part,
                        "on_header_begin": self._begin_header,
                        "on_header_field": lambda data, start, end: self._keep(0, data, start, end),
                        "on_header_value": self._header_value,
                        "on_part_data": lambda data, start, end: self._keep(1, data, start, end),
                        "on_end": lambda: setattr(self, "_ended", True),
                    },
                )

    def _begin_part(self) -> None:
        if len(self._parts) >= _MOST_FIELDS:
            raise ValueError("too many parts")
        self._parts.append((bytearray(), bytearray()))

    def _begin_header(self) -> None:
        self._keep(0, b"\n", 0, 1)
        self._colon = b":"

    def _header_value(self, data: bytes, start: int, end: int) -> None:
        self._keep(0, self._colon + data[start:end], 0, _KEPT)
        self._colon = b""

    def _keep(self, which: int, data: bytes, start: int, end: int) -> None:
        kept = self._parts[-1][which]
        kept += data[start : min(end, start + _KEPT - len(kept))]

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
        if not (self._parser and self._ended) or self._delimiters != len(self._parts) + 1:
            return None
        pairs: Pairs = []
        for headers, data in self._parts:
            lines = [line for line in bytes(headers).split(b"\n") if line.lower().startswith(b"content-disposition")]
            found = _DISPOSITION.fullmatch(lines[0]) if len(lines) == 1 and len(headers) < _KEPT else None
            if not found:
                return None
            opaque = found[3] or b"transfer-encoding" in headers.lower()
            name = (found[1] or found[2] or b"").decode(errors="replace")
            pairs.append((name, None if opaque else data.decode(errors="replace")))
        return pairs
