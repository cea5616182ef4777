"""Reads a request's query and body for the ids of stored things."""

import json
from codecs import BOM_UTF8
from collections.abc import Callable
from urllib.parse import parse_qsl

from gateway.pipeline.values import GuardedCall
from gateway.pricing.field_reader import OTHER_CHARSET, FieldReader
from gateway.pricing.json_scanner import UNREADABLE
from gateway.pricing.member_scanner import ANY_DEPTH, MemberScanner
from gateway.refusal import Refusal
from gateway.runtime.resources import Ref, Resources
from gateway.transport.body import Body

MOST_IDS = 10_000
_FORMS = (b"application/x-www-form-urlencoded", b"multipart/form-data")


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
            pairs += await _scan(resources.field_names, call, body, take)
        for name, value in pairs:
            plain = name.casefold().partition("[")[0]
            for own in {plain, ANY_DEPTH + plain} & resources.field_names:
                take(own, value)
    except ValueError as error:
        raise Refusal("bad_request", f"The gateway cannot tell whose things this body names, as {error}.") from None
    return list(found), present


async def _scan(
    names: frozenset[str], call: GuardedCall, body: Body, take: Callable[[str, str | None], None]
) -> list[tuple[str, str]]:
    """JSON is given to `take`, whatever it is labelled as. A form's fields are returned."""
    if any(name == b"content-encoding" and value.lower() != b"identity" for name, value in call.headers):
        raise ValueError("it is compressed")
    types = [value for name, value in call.headers if name == b"content-type"]
    plain = frozenset(name.removeprefix(ANY_DEPTH) + ending for name in names for ending in ("", "[]"))
    is_form = any(own.lower().lstrip().startswith(_FORMS) for own in types)
    form, scanner, has_begun = FieldReader(plain, types) if is_form else None, None, False
    async for chunk in body.chunks():
        if form:
            form.feed(chunk)
        if not has_begun and (chunk := chunk.removeprefix(BOM_UTF8).lstrip()):
            has_begun = True
            if _is_json(chunk, types):
                scanner = MemberScanner(names, take)
        if scanner:
            scanner.feed(chunk)
    if scanner:
        scanner.feed(b"", last=True)
    if form is None:
        return []
    fields = form.finish(b"")
    if not fields.readable or any(value is UNREADABLE for _, value in (*fields.pairs, *fields.possible)):
        raise ValueError("it is a form that is malformed, or has an id that is too long")
    return [(name, value) for name, value in (*fields.pairs, *fields.possible) if isinstance(value, str)]


def _is_json(start: bytes, types: list[bytes]) -> bool:
    encoding = json.detect_encoding(start)
    is_labelled = any(b"json" in own.lower() for own in types)
    if encoding != "utf-8" and (is_labelled or start[:64].decode(encoding, "ignore").lstrip()[:1] in ("{", "[", "")):
        raise ValueError("it is not in UTF-8")
    if any(OTHER_CHARSET.search(own) for own in types) and (is_labelled or start[:1] in b"{["):
        raise ValueError("it is not in UTF-8")
    return is_labelled or start[:1] in b"{["
