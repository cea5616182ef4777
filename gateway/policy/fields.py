"""The few request fields that decide a price, from a JSON, form or multipart body.

The provider's parser is not ours. Where the two could disagree, every reading is kept, and pricing takes the dearest.
"""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any, Final
from urllib.parse import parse_qsl

from python_multipart.multipart import MultipartParser, parse_options_header

from gateway.policy.skeleton import LONGEST_STRING, Skeleton
from gateway.refusal import Refusal

ANYTHING: Final = object()  # stands for a value that could not be read

_SMALL = 65536
_MOST_FIELDS = 1000
_DEEPEST = 200
_NAME_OPTION = re.compile(rb";\s*name\b", re.IGNORECASE)


class Members(tuple[tuple[str, Any], ...]):
    """A JSON object with its duplicate keys kept."""

    __slots__ = ()


_parse_json = json.JSONDecoder(object_pairs_hook=Members, parse_float=Decimal, parse_constant=Decimal).decode


class Fields:
    def __init__(self, pairs: Iterable[tuple[str, Any]] = (), *, readable: bool = True, outline: bytes = b"") -> None:
        self.readable = readable
        self.outline = outline  # a JSON body, less its long strings
        self._values: dict[str, list[Any]] = {}
        for name, value in pairs:
            self._values.setdefault(name, []).append(value)
            if name != name.lower():
                self.allow(name.lower(), value)

    def allow(self, name: str, value: object) -> None:
        """Add a value that the provider may or may not take notice of."""
        self._values.setdefault(name, [None]).append(value)

    def having(self, name: str, values: list[Any]) -> "Fields":
        """A copy in which one field has these values."""
        copy = Fields(readable=self.readable, outline=self.outline)
        copy._values = self._values | {name: values}
        return copy

    def all(self, name: str) -> list[Any]:
        """Every value that the provider could see. None means that the field is absent."""
        return self._values.get(name, [None]) if self.readable else [ANYTHING]

    def text(self, name: str) -> str:
        """The field as short, storable text, or "" if there is none."""
        return as_text(self.all(name)[-1])


def as_text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | Decimal):
        return ""
    return str(value)[:LONGEST_STRING].encode(errors="replace").decode()


class FieldReader:
    """Fed a body as it arrives, so that a large one never holds up other calls."""

    def __init__(self, content_types: list[bytes], *, encoded: bool = False) -> None:
        self._type = content_types[0].partition(b";")[0].strip().lower() if content_types else b""
        self._readable = not encoded and len(content_types) <= 1
        self._head = b""
        self._skeleton: Skeleton | None = None
        self._form: _Form | _Multipart | None = None
        if self._type == b"application/x-www-form-urlencoded":
            self._form = _Form()
        elif self._type == b"multipart/form-data":
            self._form = _Multipart(content_types[0])

    def feed(self, chunk: bytes) -> None:
        if self._form:
            self._form.feed(chunk)
        if self._skeleton:
            self._skeleton.feed(chunk)
        elif len(self._head) <= _SMALL:
            self._head += chunk
            if len(self._head) > _SMALL and self._looks_like_json():
                self._skeleton = Skeleton()
                self._skeleton.feed(self._head)

    def _looks_like_json(self) -> bool:
        return self._head.removeprefix(b"\xef\xbb\xbf").lstrip()[:1] in (b"{", b"[", b"")

    def finish(self, query: bytes) -> Fields:
        if self._looks_like_json():
            fields = self._from_json()
        else:
            pairs = self._form.finish() if self._form else None
            fields = Fields(pairs or (), readable=pairs is not None)
        fields.readable &= self._readable
        for name, value in parse_qsl(query.decode("latin-1")) if query else ():
            fields.allow(name.lower(), value)
        return fields

    def _from_json(self) -> Fields:
        outline = bytes(self._skeleton.text) if self._skeleton else self._head
        try:
            document = _parse_json(outline.decode("utf-8-sig", "replace")) if outline.strip() else Members()
            if outline.count(b"[") + outline.count(b"{") > _DEEPEST and _depth(document) > _DEEPEST:
                raise RecursionError
        except RecursionError:
            raise Refusal("bad_request", f"The JSON body is nested more than {_DEEPEST} levels deep.") from None
        except (ValueError, ArithmeticError):
            document = None
        if not isinstance(document, Members):
            return Fields(readable=False)
        if not self._form:
            return Fields(document, outline=outline)
        # JSON labelled as a form, as `curl -d` sends it, may be read either way.
        fields = Fields(outline=outline)
        for name, value in [*document, *(self._form.finish() or ())]:
            fields.allow(name.lower(), value)
        return fields


def _depth(document: object) -> int:
    depth = 0
    level: list[Any] = [document]
    while level := [item for item in level if isinstance(item, list | Members)]:
        level = [member[1] if isinstance(item, Members) else member for item in level for member in item]
        depth += 1
    return depth


class _Form:
    def __init__(self) -> None:
        self._parts = [b""]

    def feed(self, chunk: bytes) -> None:
        if len(self._parts) <= _MOST_FIELDS:
            first, *rest = chunk.split(b"&", _MOST_FIELDS)
            self._parts[-1:] = [part[: 6 * LONGEST_STRING] for part in (self._parts[-1] + first, *rest)]

    def finish(self) -> list[tuple[str, Any]] | None:
        if len(self._parts) > _MOST_FIELDS:
            return None
        text = b"&".join(self._parts).decode(errors="replace")
        # Some servers also split on semicolons.
        return list(dict.fromkeys([*parse_qsl(text, True), *parse_qsl(text.replace(";", "&"))]))


class _Multipart:
    def __init__(self, content_type: bytes) -> None:
        self._parts: list[tuple[bytearray, bytearray]] = []  # each one's headers, and the start of its data
        self._ended = False
        self._parser: MultipartParser | None = None
        with suppress(KeyError, ValueError):
            self._parser = MultipartParser(
                parse_options_header(content_type)[1][b"boundary"],
                {
                    "on_part_begin": self._begin,
                    "on_header_begin": lambda: self._keep(0, b"\n"),
                    "on_header_field": lambda data, start, end: self._keep(0, data[start:end]),
                    "on_header_value": lambda data, start, end: self._keep(0, data[start:end]),
                    "on_part_data": lambda data, start, end: self._keep(1, data[start : min(end, start + 4096)]),
                    "on_end": lambda: setattr(self, "_ended", True),
                },
            )

    def _begin(self) -> None:
        if len(self._parts) >= _MOST_FIELDS:
            raise ValueError("too many parts")
        self._parts.append((bytearray(), bytearray()))

    def _keep(self, which: int, data: bytes) -> None:
        kept = self._parts[-1][which]
        kept += data[: 4096 - len(kept)]

    def feed(self, chunk: bytes) -> None:
        try:
            if self._parser:
                self._parser.write(chunk)
        except ValueError:
            self._parser = None

    def finish(self) -> list[tuple[str, Any]] | None:
        if not (self._parser and self._ended):
            return None
        pairs: list[tuple[str, Any]] = []
        for headers, data in self._parts:
            lines = [line for line in bytes(headers).split(b"\n") if line.lower().startswith(b"content-disposition")]
            options = parse_options_header(lines[0][len("content-disposition") :])[1] if len(lines) == 1 else {}
            if b"name" not in options or len(_NAME_OPTION.findall(lines[0])) != 1 or len(headers) >= 4096:
                return None
            opaque = b"filename" in options or b"transfer-encoding" in headers.lower()
            pairs.append(
                (options[b"name"].decode(errors="replace"), ANYTHING if opaque else data.decode(errors="replace"))
            )
        return pairs
