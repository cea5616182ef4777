"""Reads a request's fields from its query and its JSON, form or multipart body."""

import re
from codecs import BOM_UTF8
from functools import lru_cache
from typing import Any
from urllib.parse import parse_qsl

from gateway.pricing.contents import Contents, MarkCounter
from gateway.pricing.fields import Fields, Pairs
from gateway.pricing.forms import Form, Multipart
from gateway.pricing.json_scanner import DEEPEST, JsonScanner, Members, parse_members, too_deep

_PARSED_WHOLE = 65_536
_TEXT_ONLY = Contents()
OTHER_CHARSET = re.compile(rb'charset(?!="?(utf-?8|us-ascii|iso-8859-1)"?\s*(;|$))', re.IGNORECASE)


class FieldReader:
    """It is fed a body as that arrives, so that a large one never holds up other calls, and keeps only `names`."""

    def __init__(
        self, names: frozenset[str], content_types: list[bytes], *, encoded: bool = False, references: bool = False
    ) -> None:
        content_type = content_types[0] if content_types else b""
        kind, _, options = content_type.partition(b";")
        self._names = names
        self._readable = not (encoded or len(content_types) > 1 or (options and OTHER_CHARSET.search(options)))
        self._start = b""
        self._scanner: JsonScanner | None = None
        self._contents = MarkCounter() if references else None
        self._forms: tuple[Form | Multipart, ...] = ()
        match kind.strip().lower():
            case b"application/x-www-form-urlencoded":
                self._forms = Form(names), Form(names, b"&;")  # Some servers also split on semicolons.
            case b"multipart/form-data":
                self._forms = (Multipart(names, content_type),)

    def feed(self, chunk: bytes) -> None:
        for form in self._forms:
            form.feed(chunk)
        if self._contents:
            self._contents.feed(chunk)
        if self._scanner:
            self._scanner.feed(chunk)
        elif len(self._start) <= _PARSED_WHOLE:
            seen = self._start + chunk
            self._start = seen[: _PARSED_WHOLE + 1]
            if len(seen) > _PARSED_WHOLE and self._looks_like_json():
                self._scanner = JsonScanner(self._names)
                self._scanner.feed(seen.removeprefix(BOM_UTF8))

    def finish(self, query: bytes) -> Fields:
        is_json = self._looks_like_json()
        members = self._members() if is_json else () if self._forms else None
        forms = [found for form in self._forms if (found := form.finish()) is not None] if self._forms else []
        if members is None or len(forms) < len(self._forms) or not self._readable:
            return Fields(readable=False)
        pairs: Pairs = members
        possible = self._in_query(query) if query else []
        if any(forms):
            pairs = () if is_json else forms[0]
            possible += [*members, *(pair for form in forms for pair in form if pair not in pairs)]
        contents = self._contents.finish() if self._contents else _TEXT_ONLY
        mislabelled = is_json and bool(self._forms)  # as `curl -d` sends it
        return Fields(pairs, possible, True, is_json, mislabelled, contents, self._names)

    def _looks_like_json(self) -> bool:
        return self._start.removeprefix(BOM_UTF8).lstrip()[:1] in (b"{", b"[", b"")

    def _in_query(self, query: bytes) -> list[tuple[str, Any]]:
        text = query.decode("latin-1")
        pairs = dict.fromkeys([*parse_qsl(text, True), *parse_qsl(text.replace(";", "&"), True)])
        return [pair for pair in pairs if pair[0].casefold() in self._names]

    def _members(self) -> Pairs | None:
        if self._scanner:
            try:
                return self._scanner.finish()
            except RecursionError:
                raise too_deep() from None
        body = self._start.removeprefix(BOM_UTF8)
        try:
            document = parse_members(body.decode(errors="replace")) if body.strip() else Members()
        except RecursionError:
            raise too_deep() from None
        except (ValueError, ArithmeticError):
            return None
        if body.count(b"[") + body.count(b"{") > DEEPEST and _depth(document) > DEEPEST:
            raise too_deep()
        wanted = _top_level(self._names)
        return [pair for pair in document if pair[0].casefold() in wanted] if type(document) is Members else None


@lru_cache(maxsize=256)
def _top_level(names: frozenset[str]) -> frozenset[str]:
    return names | {name.partition(".")[0] for name in names}


def _depth(document: object) -> int:
    depth = 0
    level: list[Any] = [document]
    while level := [item for item in level if isinstance(item, list | Members)]:
        level = [member[1] if isinstance(item, Members) else member for item in level for member in item]
        depth += 1
    return depth
