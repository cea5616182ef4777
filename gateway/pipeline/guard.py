"""The steps of one request, in order."""

from gateway.pipeline.access import check_access
from gateway.pipeline.admit import admit
from gateway.pipeline.deliver import deliver
from gateway.pipeline.forward import forward
from gateway.pipeline.free_calls import pass_free_call
from gateway.pipeline.identify import identify
from gateway.pipeline.isolation.check import isolate
from gateway.pipeline.match import match, unmatched
from gateway.pipeline.own_routes import serve_own_route
from gateway.pipeline.price import price
from gateway.pipeline.reading import read_call, unread_call
from gateway.pipeline.respond import answer_instead
from gateway.pipeline.services import Services
from gateway.pipeline.settle import settle
from gateway.pipeline.values import NOBODY, Decision, Request
from gateway.refusal import KnownReply, Refusal
from gateway.transport.body import HungUp


async def guard(services: Services, request: Request) -> Decision | None:
    """Returns what to log. Any step may raise an exception that answers the call instead."""
    route, caller, call = None, NOBODY, None
    try:
        route = match(services.context.policy, request)
        if route.own_route:
            return await serve_own_route(services, request, route)
        services.check_load()
        caller = await identify(services, route, request.credential(route.upstream), request.labels)
        call = await read_call(services, request, route, caller)
        check_access(services.context.policy, call)
        if call.is_isolated:
            call = await isolate(services, request, call)
        if call.is_free:
            return await pass_free_call(services, request, call := call.without_fields())
        priced = await price(services, call)
        call = call.without_fields()  # A slow provider must not keep them in memory.
        with await admit(services, call, priced, request.caller_left) as admitted:  # Left early, it is uncertain.
            forwarded = await forward(services, request, call, admitted)
            charge = await settle(services, call, admitted, forwarded)
        return await deliver(services, request, call, forwarded, charge)
    except (Refusal, KnownReply, HungUp) as answer:
        call = call or unread_call(request, route or unmatched(services.context.policy), caller)
        return await answer_instead(services, request, call, answer)
