"""The few request fields that decide a price, from a JSON, form or multipart body.

The provider's parser is not ours. Where the two could disagree, every reading is kept, and pricing takes the dearest.
"""

import json
import re
from codecs import BOM_UTF8
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, Final
from urllib.parse import parse_qsl

from gateway.policy.forms import Form, Multipart
from gateway.policy.skeleton import LONGEST_STRING, Skeleton
from gateway.refusal import Refusal

ANYTHING: Final = object()  # stands for a value that could not be read

_SMALL = 65536
_DEEPEST = 200
_OTHER_CHARSET = re.compile(rb'charset(?!="?(utf-?8|us-ascii|iso-8859-1)"?\s*(;|$))', re.IGNORECASE)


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
        if not self.readable:
            return [ANYTHING]
        values = self._values.get(name, [None])
        if name == name.lower():
            return values
        return values + [value for value in self._values.get(name.lower(), ()) if value is not None]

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
        content_type = content_types[0] if content_types else b""
        kind, _, options = content_type.partition(b";")
        self._readable = not (encoded or len(content_types) > 1 or (options and _OTHER_CHARSET.search(options)))
        self._head = b""
        self._skeleton: Skeleton | None = None
        self._forms: tuple[Form | Multipart, ...] = ()
        match kind.strip().lower():
            case b"application/x-www-form-urlencoded":
                self._forms = Form(), Form(b"&;")  # some servers also split on semicolons
            case b"multipart/form-data":
                self._forms = (Multipart(content_type),)

    def feed(self, chunk: bytes) -> None:
        for form in self._forms:
            form.feed(chunk)
        if self._skeleton:
            self._skeleton.feed(chunk)
        elif len(self._head) <= _SMALL:
            seen = self._head + chunk
            self._head = seen[: _SMALL + 1]
            if len(seen) > _SMALL and self._looks_like_json():
                self._skeleton = Skeleton()
                self._skeleton.feed(seen)

    def _looks_like_json(self) -> bool:
        return self._head.removeprefix(BOM_UTF8).lstrip()[:1] in (b"{", b"[", b"")

    def finish(self, query: bytes) -> Fields:
        fields = self._from_form() if self._forms else self._from_json()
        fields.readable &= self._readable
        if query:
            text = query.decode("latin-1")
            for name, value in dict.fromkeys([*parse_qsl(text, True), *parse_qsl(text.replace(";", "&"), True)]):
                fields.allow(name.lower(), value)
        return fields

    def _from_json(self) -> Fields:
        document, outline = self._document() if self._looks_like_json() else (None, b"")
        return Fields(readable=False) if document is None else Fields(document, outline=outline)

    def _from_form(self) -> Fields:
        readings = [pairs for form in self._forms if (pairs := form.finish()) is not None]
        # JSON labelled as a form, as `curl -d` sends it, may be read either way.
        is_json = self._looks_like_json()
        document, outline = self._document() if is_json else (Members(), b"")
        if document is None or len(readings) < len(self._forms):
            return Fields(readable=False)
        certain = {} if is_json else dict.fromkeys(readings[0])
        possible = dict.fromkeys(pair for pairs in readings for pair in pairs if pair not in certain)
        fields = Fields(((name, ANYTHING if value is None else value) for name, value in certain), outline=outline)
        for name, value in [*document, *possible]:
            fields.allow(name.lower(), value)
        return fields

    def _document(self) -> tuple[Members | None, bytes]:
        outline = bytes(self._skeleton.text) if self._skeleton else self._head
        try:
            text = outline.removeprefix(BOM_UTF8).decode(errors="replace")
            document = _parse_json(text) if outline.strip() else Members()
            if outline.count(b"[") + outline.count(b"{") > _DEEPEST and _depth(document) > _DEEPEST:
                raise RecursionError
        except RecursionError:
            raise Refusal("bad_request", f"The JSON body is nested more than {_DEEPEST} levels deep.") from None
        except (ValueError, ArithmeticError):
            document = None
        whole = self._skeleton is None or self._skeleton.complete
        return document if whole and isinstance(document, Members) else None, outline


def _depth(document: object) -> int:
    depth = 0
    level: list[Any] = [document]
    while level := [item for item in level if isinstance(item, list | Members)]:
        level = [member[1] if isinstance(item, Members) else member for item in level for member in item]
        depth += 1
    return depth
