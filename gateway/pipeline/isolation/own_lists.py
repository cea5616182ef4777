"""Reads a provider's list page by page, and makes of it the page that a team would get if it had the account alone."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any
from urllib.parse import parse_qsl, urlencode

from gateway.documents import dig
from gateway.pipeline.isolation.lookups import look_up
from gateway.pipeline.isolation.ownership import is_own, not_found, owners_of
from gateway.pipeline.services import Services
from gateway.pipeline.values import GuardedCall, Request
from gateway.policy.resources import ListSpec, bare_id
from gateway.pricing.fields import as_text
from gateway.refusal import Refusal
from gateway.runtime.resources import Ref

MOST_PAGES = 200
_LABELS = ("object", "type", "kind", "status", "status_code", "message")
# A page token has the next item's offset and id, by which it is found even if earlier ones have been deleted. The
# provider's own token could tell of other teams' items.
_TOKEN = "cg-"


async def own_list(services: Services, request: Request, call: GuardedCall, kind: str, spec: ListSpec) -> Any:
    query = parse_qsl(call.query.decode("latin-1"), keep_blank_values=True)
    limit_text, offset_text, after, before, token = (
        next((value for name, value in query if name in names), "")
        for names in (spec.limit, spec.offset, spec.after, spec.before, spec.token)
    )
    limit = min(_number(spec.limit, limit_text, 1) or spec.default_limit, spec.max_limit) if spec.limit else None
    position, _, next_id = token.removeprefix(_TOKEN).partition("-")
    offset = _number(spec.offset or spec.token, offset_text or position, 0)
    if any(name.partition("[")[0] in spec.unpaged_with for name, _ in query):
        spec, limit = spec.model_copy(update={"limit": []}), None
    for cursor in filter(None, (after, before)):
        if not await _own(services, call, kind, [(cursor, cursor)]):
            raise not_found(Ref(kind, cursor))
    envelope, own = None, list[tuple[str, Any]]()
    async with aclosing(_pages(services, request, call, spec, query, after)) as pages:
        async for document, items in pages:
            envelope = document if envelope is None else envelope
            own += await _own(services, call, kind, [(as_text(dig(item, *spec.id.split("."))), item) for item in items])
            has_enough = limit is not None and len(own) > offset + limit
            if any(id == before for id, _ in own) if before else has_enough and not spec.total:
                break
    offset = next((at for at, (id, _) in enumerate(own) if id == next_id), offset) if next_id else offset
    if before:
        own = own[: next((at for at, (id, _) in enumerate(own) if id == before), 0)]
        offset = max(0, len(own) - (limit or len(own)))
    page = own[offset : None if limit is None else offset + limit]
    has_more = offset > 0 if before else offset + len(page) < len(own)
    ids: list[str | None] = [id for id, _ in page] or [None]
    return _reply(
        spec,
        envelope,
        [item for _, item in page],
        {spec.total: len(own), spec.more: has_more, spec.first: ids[0], spec.last: ids[-1]}
        | {
            spec.next: f"{_TOKEN}{offset + len(page)}-{own[offset + len(page)][0]}" if has_more and not before else None
        },
        dict.fromkeys(spec.limit, limit) | dict.fromkeys(spec.offset, offset),
    )


def _number(names: list[str], text: str, least: int) -> int:
    if text and not (text.isascii() and text.isdigit() and len(text) < 10 and int(text) >= least):
        raise Refusal("bad_request", f"`{names[0]}` is not valid.", field=names[0])
    return int(text or 0)


async def _own(services: Services, call: GuardedCall, kind: str, items: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    known = call.route.upstream.resources
    assert known is not None
    refs = [Ref(kind, bare_id(id, known.kinds[kind].prefix)) for id, _ in items]
    return [
        item
        for item, ref, resource in zip(items, refs, await owners_of(services, call, refs), strict=True)
        if is_own(services, call, ref.id, resource) or (ref.id and not known.is_stored(kind, ref.id))
    ]


async def _pages(
    services: Services, request: Request, call: GuardedCall, spec: ListSpec, query: list[tuple[str, str]], after: str
) -> AsyncGenerator[tuple[Any, list[Any]], None]:
    paging = {name.casefold() for name in (*spec.limit, *spec.offset, *spec.after, *spec.before, *spec.token)}
    asked = dict.fromkeys(spec.limit[:1], str(spec.max_limit))
    kept = [pair for pair in query if pair[0].casefold() not in paging and pair[1] != call.caller.credential]
    position, count = {spec.after[0]: after} if after else {}, 0
    for _ in range(MOST_PAGES):
        text = urlencode([*kept, *(asked | position).items()])
        _, document = await look_up(services, request, call, call.route.path, text.encode())
        items = dig(document, *spec.items.split(".")) if spec.items else document
        yield document, (items := items if isinstance(items, list) else [])
        count += len(items)
        more, total, token = (
            dig(document, *path.split(".")) if path else None for path in (spec.more, spec.total, spec.next)
        )
        if spec.token and token:
            position = {spec.token[0]: as_text(token)}
        elif not items or more is False or (type(total) is int and count >= total) or not (spec.offset or spec.after):
            return
        elif spec.offset:
            position = {spec.offset[0]: str(count)}
        else:
            position = {spec.after[0]: as_text(dig(items[-1], *spec.id.split(".")))}
    raise Refusal("upstream_unreachable", f"The account's list has more than {MOST_PAGES} pages. Narrow the request.")


def _reply(
    spec: ListSpec, envelope: Any, items: list[Any], fields: dict[str | None, Any], echoed: dict[str, Any]
) -> Any:
    """Of the provider's own reply it keeps only what cannot be about other teams' items."""
    if not spec.items:
        return items
    kept = envelope.items() if isinstance(envelope, dict) else ()
    reply = {name: value for name, value in kept if isinstance(value, bool) or name in _LABELS}
    for path, value in {**fields, spec.items: items}.items():
        if path and (value is not None or path != spec.next):
            *parents, name = path.split(".")
            inner, theirs = reply, dig(envelope, *parents)
            for parent in parents:
                inner = inner.setdefault(parent, {})
            inner.update({own: number for own, number in echoed.items() if dig(theirs, own) is not None})
            inner[name] = value
    return reply
