"""Finds the fields of a request body as it streams past, keeping none of its bulk."""

import json
import re
from contextlib import suppress
from typing import Any, NoReturn, Protocol
from urllib.parse import parse_qsl

from python_multipart.multipart import MultipartParser, parse_options_header

LONGEST_VALUE = 64 * 1024
LONG_STRING = "..."  # stands for a JSON string that was too long to keep
LONGEST_BOUNDARY = 256
DEEPEST = 200
MOST_KEPT = 16 * 1024 * 1024
LONGEST_WHOLE = 64 * 1024 * 1024
FORM_TYPES = ("application/x-www-form-urlencoded", "multipart/form-data")

_STRING_CONTENT = re.compile(rb'(?:[^"\\]++|\\.)*+', re.DOTALL)
_PART_NAME = re.compile(rb'[; ]name="?([^";\r\n]*)')


class Reader(Protocol):
    """Either method raises ValueError for a body that cannot be read."""

    def feed(self, chunk: bytes) -> None: ...

    def finish(self) -> Any: ...


def reader_for(content_type: str, json_reader: type[Reader]) -> Reader:
    media_type, options = parse_options_header(content_type)
    if media_type.lower() == b"multipart/form-data":
        # The parser will not start with an overlong boundary. Cut short, it makes the body unreadable instead.
        return MultipartReader(options.get(b"boundary", b"")[:LONGEST_BOUNDARY])
    if media_type.lower() == b"application/x-www-form-urlencoded":
        return FormReader()
    return json_reader()


class JsonReader:
    """Parses JSON with each long string, such as a base64 upload, replaced by "..."."""

    def __init__(self) -> None:
        self._kept = bytearray()
        self._string: bytearray | None = None  # the string being read, if inside one
        self._split_escape = b""

    def feed(self, chunk: bytes) -> None:
        chunk, self._split_escape = self._split_escape + chunk, b""
        position = 0
        while position < len(chunk):
            if self._string is None:
                position = self._read_to_string(chunk, position)
            else:
                position = self._read_string(self._string, chunk, position)
        _check_kept(len(self._kept))

    def finish(self) -> Any:
        # What parses must also be shallow enough to write back out, further down the stack.
        with suppress(RecursionError):
            document = json.loads(self._kept, parse_constant=_refuse_constant) if self._kept else None
            if _depth(document) <= DEEPEST:
                return document
        raise ValueError("nested too deeply")

    def _read_to_string(self, chunk: bytes, start: int) -> int:
        quote = chunk.find(b'"', start)
        end = len(chunk) if quote < 0 else quote + 1
        self._kept += chunk[start:end]
        self._string = None if quote < 0 else bytearray()
        return end

    def _read_string(self, string: bytearray, chunk: bytes, start: int) -> int:
        content = _STRING_CONTENT.match(chunk, start)
        assert content
        end = content.end()
        string += chunk[start : min(end, start + LONGEST_VALUE + 1 - len(string))]
        if chunk.startswith(b'"', end):
            self._kept += (LONG_STRING.encode() if len(string) > LONGEST_VALUE else string) + b'"'
            self._string = None
        else:
            self._split_escape = chunk[end:]
        return end + 1


class WholeJsonReader(JsonReader):
    """Keeps long strings too, for a stand-in that must tell a long text from a big image."""

    def feed(self, chunk: bytes) -> None:
        self._kept += chunk
        if len(self._kept) > LONGEST_WHOLE:
            raise ValueError("too large")


class FormReader:
    def __init__(self) -> None:
        self._kept = bytearray()
        self._pair = b""

    def feed(self, chunk: bytes) -> None:
        *pairs, last = (self._pair + chunk).split(b"&")
        self._kept += b"".join(pair[:LONGEST_VALUE] + b"&" for pair in pairs)
        self._pair = last[:LONGEST_VALUE]
        _check_kept(len(self._kept))

    def finish(self) -> dict[str, str]:
        return dict(parse_qsl((self._kept + self._pair).decode(errors="replace")))


class MultipartReader:
    def __init__(self, boundary: bytes) -> None:
        self._fields: dict[str, str] = {}
        self._head = bytearray()
        self._value = bytearray()
        self._kept = 0
        self._parser = MultipartParser(
            boundary,
            {
                "on_header_value": lambda data, start, end: _keep(self._head, data[start:end]),
                "on_header_end": lambda: _keep(self._head, b"\n"),
                "on_part_data": lambda data, start, end: _keep(self._value, data[start:end]),
                "on_part_end": self._end_part,
            },
        )

    def feed(self, chunk: bytes) -> None:
        self._parser.write(chunk)

    def finish(self) -> dict[str, str]:
        return self._fields

    def _end_part(self) -> None:
        if name := _PART_NAME.search(self._head):
            self._fields[name[1].decode(errors="replace")] = self._value.decode(errors="replace")
        self._kept += len(self._head) + len(self._value)
        _check_kept(self._kept)
        self._head, self._value = bytearray(), bytearray()


def _depth(value: object) -> int:
    children = list(value.values()) if isinstance(value, dict) else value
    return 1 + max(map(_depth, children), default=0) if isinstance(children, list) else 0


def _keep(buffer: bytearray, data: bytes) -> None:
    buffer += data[: LONGEST_VALUE - len(buffer)]


def _check_kept(size: int) -> None:
    if size > MOST_KEPT:
        raise ValueError("too many fields")


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not JSON")
