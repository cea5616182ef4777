"""Gives the caller what was kept back of a reply, once the call is settled."""

from gateway.pipeline.respond import cost_headers, refuse, respond, send_body, send_head
from gateway.pipeline.services import Services
from gateway.pipeline.sockets import relay_socket
from gateway.pipeline.values import Charge, Decision, Forwarded, GuardedCall, Request
from gateway.transport.headers import without

_APP_FAILED = 500


async def deliver(
    services: Services, request: Request, call: GuardedCall, forwarded: Forwarded, charge: Charge | None = None
) -> Decision:
    reply, failure, waited = forwarded.reply, forwarded.failure, forwarded.waited
    headers = [*(forwarded.unsent_headers or ()), *cost_headers(charge)]
    if reply is None:
        if failure:
            await refuse(request, call, failure, headers, retried=forwarded.attempts > 1)
    elif forwarded.socket:
        charge = await relay_socket(services, request, call, forwarded.socket, headers, charge)
        waited = services.context.clock.now() - request.began
    elif call.is_websocket:
        await respond(request, reply.status, without(headers, b"content-length"), forwarded.unsent_body)
    else:
        if forwarded.unsent_headers is not None:
            await send_head(request, reply.status, headers)
        # A reply that is left unfinished makes the server break the connection, as the provider's was broken.
        await send_body(request, forwarded.unsent_body, more=forwarded.breaks_off)
    status = reply.status if reply else failure.status if failure else _APP_FAILED
    reason = failure.reason if failure else ""
    return Decision(call, status, reason, charge.id if charge else "", charge, forwarded.attempts, waited)
