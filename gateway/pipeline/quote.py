"""Says what a call would cost and whether it would pass, by the same steps as a real one. Nothing is held."""

from typing import Any

from msgspec import Raw, Struct, structs

from gateway import labels
from gateway.money import as_number
from gateway.pipeline.access import check_access
from gateway.pipeline.labelling import with_labels
from gateway.pipeline.match import match_path
from gateway.pipeline.price import price
from gateway.pipeline.reading import new_call, with_body, with_intent
from gateway.pipeline.respond import JSON
from gateway.pipeline.services import Services
from gateway.pipeline.values import Caller
from gateway.pipeline.verdicts import Verdict, decide
from gateway.policy.routes import RoutePattern
from gateway.policy.suggestions import suggestion
from gateway.pricing.quotes import Quote
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy
from gateway.runtime.upstream import Route, Upstream


class Question(Struct, forbid_unknown_fields=True):
    """A call to quote, named by its operation or by its method and path."""

    operation: str = ""
    provider: str = ""
    method: str = "POST"
    path: str = ""
    body: Raw = Raw(b"{}")


def route_asked_about(policy: CompiledPolicy, question: Question, default: Upstream) -> tuple[str, Route]:
    """Its method too, which an operation's name leaves to the policy."""
    if question.provider and question.provider not in policy.upstreams:
        raise Refusal(
            "bad_request", f"There is no such provider{suggestion(question.provider, policy.upstreams) or '.'}"
        )
    if path := question.path.partition("?")[0]:
        method = question.method.upper()
        return method, match_path(policy, method, f"/{question.provider}/{path}".encode())
    upstreams = [policy.upstreams[question.provider]] if question.provider else [default, *policy.upstreams.values()]
    for upstream in upstreams:
        if operation := upstream.settings.operations.get(question.operation):
            pattern = next(iter(operation.route), RoutePattern("POST", "/"))
            route = upstream.route(question.operation, pattern.path)
            # The route's parts have no value here, so a price that goes by one reads it from the body.
            return pattern.method, structs.replace(route, ids=("-",) * len(pattern.parts))
    hint = suggestion(question.operation, [name for upstream in upstreams for name in upstream.settings.operations])
    raise Refusal("bad_request", f"Name a `path`, or an `operation` that the policy lists{hint or '.'}")


def asking_caller(policy: CompiledPolicy, upstream: Upstream, secret: str, team: str, own_labels: str) -> Caller:
    """Whom an operator's question is about."""
    caller = Caller("", secret, "", upstream.wants_keys, team, own_labels=own_labels, labels=labels.decode(own_labels))
    return with_labels(policy, caller, b"")


async def answer_question(
    services: Services, question: Question, method: str, route: Route, caller: Caller
) -> dict[str, Any]:
    call = new_call(
        route, caller, method, question.path.partition("?")[2].encode(), [JSON], services.context.clock.now()
    )
    call = with_body(structs.replace(call, is_quote=True), bytes(question.body))
    priced: dict[str, Any] = {}
    outcome: dict[str, Any] = {"allowed": True}
    try:
        check_access(services.context.policy, call := with_intent(call))
        if not call.is_free:
            verdict = await decide(services, call, quotes := await price(services, call))
            priced = _shown(quotes.quotes[verdict.draft.unit], verdict)
            if verdict.refusal and not verdict.overlooked:
                raise verdict.refusal
            if verdict.admission.remaining is not None:
                outcome["remaining"] = as_number(verdict.admission.remaining)
            if verdict.refusal:
                outcome["would_refuse"] = verdict.refusal.reason
    except Refusal as refusal:
        outcome = {"allowed": False, "status": refusal.status, "message": refusal.message, **refusal.details}
    priced = priced or {"cost": 0 if call.is_free else None, "unit": route.upstream.settings.unit}
    return {"provider": route.upstream.name, "operation": call.operation or None, **priced, **outcome}


def _shown(quote: Quote, verdict: Verdict) -> dict[str, Any]:
    rate = quote.price.per_minute
    extras = {
        "priced_as": quote.basis,
        "per_minute": rate and as_number(rate),
        "output_limit": verdict.output_limit,
        "is_bound": quote.is_bound,
    }
    return {"cost": as_number(verdict.admission.amount), "unit": verdict.draft.unit} | {
        name: value for name, value in extras.items() if value
    }
