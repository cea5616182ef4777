"""Who owns the things that a call names, and recording its team as the owner of those that its reply names."""

from collections.abc import Iterator, Sequence
from typing import Any

from gateway.documents import dig
from gateway.ledger import resources
from gateway.ledger.records import Resource
from gateway.pipeline.services import Services
from gateway.pipeline.values import GuardedCall
from gateway.policy.resources import bare_id
from gateway.pricing.fields import as_text
from gateway.pricing.usage_reader import Document
from gateway.providers.calls import Reply
from gateway.refusal import Refusal
from gateway.runtime.resources import Ref


async def owners_of(services: Services, call: GuardedCall, refs: Sequence[Ref]) -> list[Resource | None]:
    return await services.owners.of_resources([_record_id(call, ref) for ref in refs])


def is_own(services: Services, call: GuardedCall, id: str, resource: Resource | None) -> bool:
    if resource is None or resource.claimed or resource.ref != id:
        return False
    return services.context.policy.todays_name(resource.team) in (call.caller.team, resources.EVERYONE)


def not_found(ref: Ref) -> Refusal:
    """It is the same whether the thing is another team's, nobody's or not there at all."""
    return Refusal("not_found", f"No {ref.kind.replace('_', ' ')} has the id {ref.id[:100]!a}.")


async def record_reply(services: Services, call: GuardedCall, reply: Reply | None) -> None:
    """Call this before the caller sees the reply."""
    if reply and 200 <= reply.status < 300 and not reply.error and (here := call.route.resources):
        await record_created(services, call, reply.document, call.chosen)
        if deleted := [_record_id(call, ref) for ref in here.deletes]:
            await services.context.ledger.run_eventually(resources.forget, deleted)
            services.owners.forget_resources(deleted)


async def record_created(services: Services, call: GuardedCall, document: Any, more: Sequence[Ref] = ()) -> None:
    await _record(services, call, {*_created_in(call, document), *more})


class CreatedInStream:
    """A stream's events tell ids that its caller may use at once."""

    def __init__(self, services: Services, call: GuardedCall) -> None:
        self._services, self._call = services, call
        self._line = Document(call.route.upstream.reply_names)
        self._marks = {b'"%s"' % path.rpartition(".")[2].encode() for _, spec in call.creates for path in spec.id}
        self._recorded: set[Ref] = set()

    async def record(self, chunk: bytes) -> None:
        *ended, rest = chunk.replace(b"\r", b"\n").split(b"\n")
        found: set[Ref] = set()
        for part in ended:
            line, self._line = self._line, Document(self._call.route.upstream.reply_names)
            line.add(part)
            if not line.whole or any(mark in line.data for mark in self._marks):
                found.update(_created_in(self._call, line.parse()))
        self._line.add(rest)
        await _record(self._services, self._call, found - self._recorded)
        self._recorded |= found


def _created_in(call: GuardedCall, document: Any) -> Iterator[Ref]:
    known = call.route.upstream.resources
    assert known is not None
    for kind, spec in call.creates:
        for path in spec.id:
            ids = (bare_id(as_text(value), known.kinds[kind].prefix) for value in _at(document, path.split(".")))
            yield from (Ref(kind, id) for id in ids if known.is_stored(kind, id))


def _at(document: Any, path: list[str]) -> list[Any]:
    found = [document]
    for step in path:
        lists = (item for own in found if isinstance(own, list) for item in own)
        found = list(lists) if step == "*" else [dig(own, step) for own in found]
    return found


async def _record(services: Services, call: GuardedCall, refs: set[Ref]) -> None:
    if not (refs and (known := call.route.upstream.resources)):
        return
    ledger, new = services.context.ledger, []
    for ref in refs:
        expires = ledger.now() + lasts if (lasts := known.kinds[ref.kind].keep_for) else None
        new.append(Resource(id=_record_id(call, ref), ref=ref.id, team=call.caller.team, expires=expires))
    stored = await ledger.run_eventually(resources.add, new, wants=[(Resource, own.id) for own in new])
    services.owners.remember_resources(stored or new)  # If the ledger is away, this replica knows all the same.


def _record_id(call: GuardedCall, ref: Ref) -> str:
    return resources.resource_id(call.route.upstream.name, ref.kind, ref.id)
