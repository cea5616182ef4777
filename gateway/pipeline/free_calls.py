"""A call that costs nothing needs no hold, but its reply may be cached, or may tell of a job or a session."""

from gateway.documents import encode_json
from gateway.ledger.records import Owner
from gateway.pipeline.deliver import deliver
from gateway.pipeline.forward import forward
from gateway.pipeline.isolation.ownership import not_found
from gateway.pipeline.respond import JSON
from gateway.pipeline.services import Services
from gateway.pipeline.statements import own_balance
from gateway.pipeline.uploads import with_own_address
from gateway.pipeline.values import Decision, Forwarded, GuardedCall, Request
from gateway.refusal import KnownReply, Refusal
from gateway.runtime.resources import Ref


async def pass_free_call(services: Services, request: Request, call: GuardedCall) -> Decision:
    shown = call.route.abilities.own_balance
    if shown and call.caller.has_key and call.operation in shown.balance_operations and not call.route.priced:
        raise KnownReply("own_balance", 200, [JSON], encode_json(await own_balance(services, call, shown)))
    if not (call.route.priced or call.is_websocket):
        await request.body.receive(request.receive, call.header(b"content-length"))
    owner = await _session_owner(services, call) if call.intent.kind == "free" else None
    if call.route.operation.cache and call.method == "GET" and not call.is_websocket:
        async with services.cache.turn(call):
            forwarded = await _forward(services, request, call, owner, is_cached=True)
            services.cache.keep(call, forwarded.reply)
    else:
        forwarded = await _forward(services, request, call, owner)
    if call.route.upstream.settings.uploads:
        forwarded = await with_own_address(services, request, call, forwarded)
    return await deliver(services, request, call, forwarded)


async def _forward(
    services: Services, request: Request, call: GuardedCall, owner: Owner | None, *, is_cached: bool = False
) -> Forwarded:
    jobs = services.jobs.polled_by(call.route, call)
    forwarded = await forward(
        services, request, call, None, reads_reply=bool(owner or jobs or is_cached or call.creates)
    )
    if (reply := forwarded.reply) and 200 <= reply.status < 300:
        if jobs and (reader := call.route.abilities.jobs):
            ends = [end for hold in jobs if hold.job for end in reader.jobs_ended(call, reply, hold.job)]
            await services.jobs.on_reply(jobs, request.began, ends)
        if owner:
            await services.sessions.on_reply(call, reply, call.route.upstream, owner)
    return forwarded


async def _session_owner(services: Services, call: GuardedCall) -> Owner | None:
    """Who started the session that a call reads or ends. A gateway key reaches only its own team's."""
    caller = call.caller
    try:
        owner = await services.owners.of_session(call.route.upstream.name, call.intent.session_id)
    except Refusal:
        if caller.has_key:
            raise
        return None  # A caller with its own secret needs no ledger.
    if caller.has_key and (owner is None or services.context.policy.todays_name(owner.payer.team) != caller.team):
        if call.is_isolated:
            raise not_found(Ref("session", call.intent.session_id))
        raise Refusal("denied", f"Team {caller.team} started no session with this id.")
    return owner
