"""Under `isolate`, keeps a team from what other teams created. Whatever is not its own does not exist for it."""

from collections.abc import Sequence

from msgspec import structs

from gateway.documents import encode_json
from gateway.ledger import resources
from gateway.pipeline.isolation.lookups import look_up
from gateway.pipeline.isolation.named_ids import ids_in
from gateway.pipeline.isolation.own_lists import own_list
from gateway.pipeline.isolation.ownership import is_own, not_found, owners_of, record_created
from gateway.pipeline.respond import JSON
from gateway.pipeline.services import Services
from gateway.pipeline.uploads import is_chunk
from gateway.pipeline.values import GuardedCall, Request
from gateway.policy.resources import CreateSpec
from gateway.providers.api import segment
from gateway.refusal import KnownReply, Refusal
from gateway.runtime.resources import Ref


async def isolate(services: Services, request: Request, call: GuardedCall) -> GuardedCall:
    """Returns the call with what it is about to create. A list is answered here."""
    here, known = call.route.resources, call.route.upstream.resources
    assert here is not None
    assert known is not None
    await _require_own(services, call, here.named)  # First, so that no body is read for nothing.
    if not call.is_websocket:
        await request.body.receive(request.receive, call.header(b"content-length"))
    named, present = await ids_in(known, call, None if is_chunk(call) else request.body)
    creates = tuple((kind, spec) for kind, spec in here.creates if not spec.only_with or present & {*spec.only_with})
    choosing = {(kind, spec.chosen_by): spec for kind, spec in creates}
    chosen = [ref for ref in named if (ref.kind, ref.field) in choosing]
    await _require_own(services, call, [ref for ref in named if ref not in chosen])
    if len({ref.id for ref in chosen}) > 1:
        raise Refusal("bad_request", f"`{chosen[0].field}` could be read in more than one way. Send it once.")
    for ref in chosen:
        await _claim(services, request, call, ref, choosing[ref.kind, ref.field])
    call = structs.replace(
        call, creates=creates, chosen=tuple(ref for ref in chosen if choosing[ref.kind, ref.field].exists)
    )
    if here.lists:
        document = await own_list(services, request, call, *here.lists)
        await record_created(services, call, document)
        raise KnownReply("own_list", 200, [JSON], encode_json(document))
    return call


async def _require_own(services: Services, call: GuardedCall, refs: Sequence[Ref]) -> None:
    for ref, resource in zip(refs, await owners_of(services, call, refs) if refs else (), strict=True):
        if not (is_own(services, call, ref.id, resource) or (resource is None and ref.may_be_unowned)):
            raise not_found(ref)


async def _claim(services: Services, request: Request, call: GuardedCall, ref: Ref, spec: CreateSpec) -> None:
    """A caller may pick the id of something that it owns, or one that nothing has yet."""
    [resource] = await owners_of(services, call, [ref])
    if is_own(services, call, ref.id, resource):
        return
    if resource is None and spec.exists:
        status, _ = await look_up(
            services, request, call, spec.exists.path.replace("{id}", segment(ref.id)), or_missing=True
        )
        is_free = status == 404
    else:  # An earlier attempt of the same team may have claimed it.
        is_free = resource is None or (resource.claimed and resource.ref == ref.id)
    id = resources.resource_id(call.route.upstream.name, ref.kind, ref.id)
    if not (is_free and await services.context.ledger.run(resources.claim, id, ref.id, call.caller.team)):
        raise not_found(ref)
