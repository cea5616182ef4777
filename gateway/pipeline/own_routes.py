"""The gateway's own routes, under /_gateway."""

from typing import Any

import msgspec
from msgspec import structs

from gateway.documents import encode_json
from gateway.pipeline.identify import identify
from gateway.pipeline.labelling import with_labels
from gateway.pipeline.quote import Question, answer_question, route_asked_about
from gateway.pipeline.reading import unread_call
from gateway.pipeline.respond import JSON, answer_instead, respond
from gateway.pipeline.services import Services
from gateway.pipeline.statements import own_budgets
from gateway.pipeline.values import NOBODY, Decision, GuardedCall, Request
from gateway.refusal import KnownReply, Refusal
from gateway.runtime.upstream import Route

_LARGEST_QUESTION = 2_000_000


async def serve_own_route(services: Services, request: Request, route: Route) -> Decision | None:
    """Only a refusal is logged."""
    call, status = unread_call(request, route, NOBODY), 200
    document: Any
    try:
        match "GET" if call.method == "HEAD" else call.method, route.own_route:
            case "GET", "health":
                document = {"status": "ok"}
            case "GET", "ready":
                status, document = _readiness(services)
            case "GET", "budget":
                call = await _identified(services, request, call)
                caller = with_labels(services.context.policy, call.caller, request.labels, allowed=("model",))
                document = await own_budgets(services, call.route.upstream, caller)
            case "POST", "quote":
                call = await _identified(services, request, call)
                document = await _quote(services, request, call)
            case _:
                status = 404
                document = {"error": "The gateway's routes are GET health, ready and budget, and POST quote."}
    except (Refusal, KnownReply) as answer:
        return await answer_instead(services, request, call, answer)
    await respond(request, status, [JSON, (b"cache-control", b"no-store")], encode_json(document))
    return None


def _readiness(services: Services) -> tuple[int, dict[str, str]]:
    # The heartbeat writes to the ledger every second, so this is never older than that.
    ready = services.context.ledger.available
    document = {"status": "ready" if ready else "not ready", "ledger": "ok" if ready else "unavailable"}
    if services.reloader.fault:
        document["policy"] = "the file has a fault, so an earlier version is in force"
    return 200 if ready else 503, document


async def _identified(services: Services, request: Request, call: GuardedCall) -> GuardedCall:
    """Here a credential may be wherever any provider takes it."""
    upstreams = call.route.upstream, *services.context.policy.upstreams.values()
    upstream = next((upstream for upstream in upstreams if request.credential(upstream)), upstreams[0])
    route = upstream.route("", call.route.path)
    caller = await identify(services, route, request.credential(upstream))
    if not caller.credential and upstream.settings.base_url:
        raise Refusal("bad_key", "The request has no credential.", missing=True)
    return structs.replace(call, route=route, caller=caller)


async def _quote(services: Services, request: Request, asking: GuardedCall) -> dict[str, Any]:
    await request.body.receive(request.receive, asking.header(b"content-length"))
    if request.body.size > _LARGEST_QUESTION:
        raise Refusal("too_large", "A quote's request is at most 2 MB.")
    try:
        question = msgspec.json.decode(await request.body.whole(), type=Question)
    except (ValueError, RecursionError) as error:
        raise Refusal("bad_request", f"A quote takes JSON with `operation` or `path`, and `body`: {error}") from None
    method, route = route_asked_about(services.context.policy, question, asking.route.upstream)
    caller = await identify(services, route, asking.caller.credential.encode("latin-1"), request.labels)
    return await answer_question(services, question, method, route, caller)
