"""The gateway's own routes, under /_gateway."""

from typing import Any

import msgspec
from starlette.types import Receive, Scope, Send

from gateway.guard import statements
from gateway.guard.call import Call
from gateway.guard.callers import credential_in
from gateway.guard.guard import Guard
from gateway.guard.statements import Question
from gateway.proxy.body import Body
from gateway.proxy.replies import respond_json
from gateway.refusal import Refusal

_LARGEST_QUESTION = 2_000_000


async def serve_own_route(guard: Guard, call: Call, scope: Scope, receive: Receive, send: Send) -> None:
    document: Any
    status = 200
    match "GET" if call.request.method == "HEAD" else call.request.method, call.place.own_route:
        case "GET", "health":
            document = {"status": "ok"}
        case "GET", "ready":
            status, document = _readiness(guard)
        case "GET", "budget":
            await _identify(guard, call)
            document = await statements.own_budgets(guard, call)
        case "POST", "quote":
            await _identify(guard, call)
            document = await statements.quote(guard, await _asked_call(guard, call, receive))
        case _:
            status = 404
            document = {"error": "The gateway's routes are GET health, ready and budget, and POST quote."}
    await respond_json(scope, send, status, document)


def _readiness(guard: Guard) -> tuple[int, dict[str, str]]:
    # The heartbeat writes to the ledger every second, so this is never older than that.
    ready = guard.context.ledger.available
    document = {"status": "ready" if ready else "not ready", "ledger": "ok" if ready else "unavailable"}
    if guard.reloader.fault:
        document["policy"] = "the file has a fault, so an earlier version is in force"
    return 200 if ready else 503, document


async def _identify(guard: Guard, call: Call) -> None:
    """Here a credential may be in the header of any provider."""
    sites = call.place.site, *guard.context.rules.sites.values()
    site = next((site for site in sites if credential_in(site, call.request.headers)), sites[0])
    call.place = site.place("", call.place.path, ())
    await guard.callers.identify(call)
    if not call.credential and site.settings.base_url:
        raise Refusal("bad_key", "The request has no credential.", missing=True)


async def _asked_call(guard: Guard, asking: Call, receive: Receive) -> Call:
    body = Body()
    try:
        await body.receive(receive, asking.request.header(b"content-length"), None)
        if body.size > _LARGEST_QUESTION:
            raise Refusal("too_large", "A quote's request is at most 2 MB.")
        question = msgspec.json.decode(await body.whole(), type=Question)
    except (ValueError, RecursionError) as error:
        raise Refusal("bad_request", f"A quote takes JSON with `operation` or `path`, and `body`: {error}") from None
    finally:
        body.close()
    call = statements.imagine(guard, question, asking.place.site)
    header, scheme = next(iter(call.place.site.credential_headers.items()))
    call.request.headers.append((header, scheme + b" " + asking.credential.encode("latin-1")))
    await guard.callers.identify(call)
    return call
