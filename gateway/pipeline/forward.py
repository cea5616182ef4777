"""Step 5: send a call on, with retries, and pass all of its reply but the end back to the caller."""

from msgspec import structs

from gateway.pipeline.access import READS
from gateway.pipeline.editing import edit_body
from gateway.pipeline.exchange import Exchange, refusal_for_failure
from gateway.pipeline.headers import for_provider
from gateway.pipeline.isolation.ownership import CreatedInStream, record_reply
from gateway.pipeline.services import Services
from gateway.pipeline.values import Admitted, Forwarded, GuardedCall, Request
from gateway.refusal import Refusal
from gateway.transport.interface import Outgoing, TransportError
from gateway.transport.retries import Retries, send_with_retries


async def forward(
    services: Services, request: Request, call: GuardedCall, admitted: Admitted | None, *, reads_reply: bool = True
) -> Forwarded:
    """Without `reads_reply`, only the reply's status and headers are looked at."""
    clock, upstream = services.context.clock, call.route.upstream
    exchange = Exchange(request, call, admitted, CreatedInStream(services, call).record if call.creates else None)
    if admitted and admitted.edits:
        try:
            await edit_body(request.body, admitted.edits)
        except Refusal as refusal:
            return Forwarded(None, attempts=0, failure=refusal)
    outgoing = Outgoing(
        upstream.destination,
        call.method,
        call.route.path,
        upstream.credentials.query_with(call.query, call.caller.credential, call.secret)
        if call.swaps_secret
        else call.query,
        for_provider(request, call, admitted, reads_reply),
        request.body,
        request.scope.get("subprotocols", ()) if call.is_websocket else None,
        exchange.abandoned,
    )
    attempts = 1 if request.to_own_app else upstream.settings.retry.attempts
    may_resend = call.route.operation.idempotent if admitted else call.method in READS
    retries = Retries(attempts, upstream.settings.retry.deadline, may_resend, exchange.is_out_of_money)
    began = clock.now()
    sent = await send_with_retries(request.transport, outgoing, retries, clock)
    if isinstance(sent.result, TransportError):
        forwarded = Forwarded(None, failure=refusal_for_failure(upstream, sent.result))
    else:
        forwarded = await exchange.pass_back(sent.result, sent.count > 1, clock.now(), reads_reply)
    if call.is_isolated:
        await record_reply(services, call, forwarded.reply)
    if forwarded.reply and call.caller.secret and not call.caller.has_key and not request.to_own_app:
        services.rejections.note(call, forwarded.reply)
    return structs.replace(
        forwarded,
        attempts=sent.count,
        may_have_arrived=sent.may_have_arrived or bool(admitted and admitted.repeat),
        waited=0 if request.to_own_app else clock.now() - began,
    )
