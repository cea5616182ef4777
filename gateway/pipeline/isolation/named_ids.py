"""Reads a request's query and body for the ids of stored things."""

import json
import re
from codecs import BOM_UTF8
from collections.abc import Callable
from urllib.parse import parse_qsl

from gateway.pipeline.values import GuardedCall
from gateway.pricing.field_reader import OTHER_CHARSET
from gateway.pricing.forms import Form, Multipart
from gateway.pricing.json_scanner import UNREADABLE
from gateway.pricing.member_scanner import ANY_DEPTH, MemberScanner
from gateway.refusal import Refusal
from gateway.runtime.resources import Ref, Resources
from gateway.transport.body import Body

MOST_IDS = 10_000


class _FormNames:
    """In a form or a query, `a[b][]` stands for the path a.b."""

    def __init__(self, names: frozenset[str]) -> None:
        self._names = names

    def meant_by(self, name: str) -> set[str]:
        parts = [part for part in re.split(r"[\[\].]", name.casefold()) if part and not part.isdecimal()] or [""]
        return {".".join(parts), ANY_DEPTH + parts[-1]} & self._names

    def __contains__(self, name: object) -> bool:
        return bool(self.meant_by(str(name)))


async def ids_in(resources: Resources, call: GuardedCall, body: Body | None) -> tuple[list[Ref], set[str]]:
    """The ids, and which of the fields that were looked for are there."""
    found: dict[Ref, None] = {}
    present: set[str] = set()

    def take(name: str, value: str | None) -> None:
        present.add(name)
        found.update(dict.fromkeys(resources.in_field(name, value or "")))
        if len(found) > MOST_IDS:
            raise ValueError(f"it has more than {MOST_IDS:,} ids")

    text = call.query.decode("latin-1")
    pairs = [*parse_qsl(text), *parse_qsl(text.replace(";", "&"))] if text else []
    try:
        if body and body.size and resources.field_names:
            pairs += await _scan(resources, call, body, take)
        for name, value in pairs:
            for own in _FormNames(resources.field_names).meant_by(name):
                take(own, value)
    except ValueError as error:
        raise Refusal("bad_request", f"The gateway cannot tell whose things this body names, as {error}.") from None
    return list(found), present


async def _scan(
    resources: Resources, call: GuardedCall, body: Body, take: Callable[[str, str | None], None]
) -> list[tuple[str, str]]:
    """JSON is given to `take`, whatever it is labelled as. A form's fields are returned."""
    if any(name == b"content-encoding" and value.lower() != b"identity" for name, value in call.headers):
        raise ValueError("it is compressed")
    types = [value for name, value in call.headers if name == b"content-type"]
    forms = [form for own in {*types} for form in _forms(_FormNames(resources.field_names), own)]
    scanner, has_begun = None, False
    async for chunk in body.chunks():
        for form in forms:
            form.feed(chunk)
        if not has_begun and (chunk := chunk.removeprefix(BOM_UTF8).lstrip()):
            has_begun = True
            if _is_json(chunk, types):
                scanner = MemberScanner(resources.field_names, take, resources.callers_data)
        if scanner:
            scanner.feed(chunk)
    if scanner:
        scanner.feed(b"", last=True)
    read = [form.finish() for form in forms]
    pairs = [pair for own in read for pair in own or ()]
    if None in read or any(value is UNREADABLE for _, value in pairs):
        raise ValueError("it is a form that is malformed, or has an id that is too long")
    return pairs


def _forms(names: _FormNames, content_type: bytes) -> list[Form | Multipart]:
    kind = content_type.partition(b";")[0].strip().lower()
    if kind not in (b"application/x-www-form-urlencoded", b"multipart/form-data"):
        return []
    if OTHER_CHARSET.search(content_type):
        raise ValueError("it is not in UTF-8")
    is_multipart = kind.startswith(b"multipart")
    return [Multipart(names, content_type, reads_files=True)] if is_multipart else [Form(names), Form(names, b"&;")]


def _is_json(start: bytes, types: list[bytes]) -> bool:
    encoding = json.detect_encoding(start)
    is_labelled = any(b"json" in own.lower() for own in types)
    if encoding != "utf-8" and (is_labelled or start[:64].decode(encoding, "ignore").lstrip()[:1] in ("{", "[", "")):
        raise ValueError("it is not in UTF-8")
    if any(OTHER_CHARSET.search(own) for own in types) and (is_labelled or start[:1] in b"{["):
        raise ValueError("it is not in UTF-8")
    return is_labelled or start[:1] in b"{["
