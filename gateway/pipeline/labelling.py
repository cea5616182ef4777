"""Gathers a call's labels: its caller's when that is identified, and the rest when the call is priced."""

from msgspec import structs

from gateway import labels
from gateway.ledger.allowances import matches
from gateway.ledger.budgets import Limits
from gateway.pipeline.values import Caller, GuardedCall
from gateway.pricing.fields import as_text
from gateway.pricing.formats import USER_FIELDS
from gateway.pricing.quotes import Quote
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy


def with_labels(policy: CompiledPolicy, caller: Caller, header: bytes, *, allowed: tuple[str, ...] = ()) -> Caller:
    """A key's labels win over those that were sent, and a team's over both."""
    if not (header or policy.sets_labels):
        return caller
    try:
        sent = labels.parse_header(header, allowed=allowed)
    except ValueError as error:
        raise Refusal("bad_request", f"X-Creditgate-Labels: {error}.") from None
    if _has_credential(" ".join(sent.values()), caller):
        sent = {name: _without_credential(value, caller) for name, value in sent.items()}
    merged = {**sent, **caller.labels, **policy.team(caller.team).labels, **policy.run_labels}
    return structs.replace(caller, labels=merged)


def labels_of(call: GuardedCall, quote: Quote, limits: Limits) -> str:
    """`model` is in lower case."""
    is_plain = len(quote.choices) == 1 and quote.table.by == "model" and "*" not in quote.basis
    model = quote.basis.partition(" ")[0] if is_plain and not limits.goes_by_model else _model(call, quote, limits)
    own = {"model": labels.fitted((model if is_plain else _without_credential(model, call.caller)).lower())}
    if call.request and call.intent.kind not in ("renewal", "beat"):
        own["request"] = call.request
    if quote.demand and call.route.upstream.counts_tokens:
        users = (as_text(value) for name in USER_FIELDS for value in call.fields.readings(name))
        own["user"] = labels.fitted(_without_credential(next(filter(None, users), ""), call.caller))
    return labels.encode({**own, **call.caller.labels})


def _model(call: GuardedCall, quote: Quote, limits: Limits) -> str:
    """The name of its price's row where that is plain, and otherwise the name that the request gives."""
    named = dict.fromkeys(as_text(value).strip().lower() for value in call.fields.readings("model"))
    if limits.goes_by_model and len(named) > 1:
        call.fields.one("model")  # This refuses a name that the provider could read otherwise.
    rows = [row.partition(" ")[0].lower() for row in quote.choices] if quote.table.by == "model" else []
    if len({*rows}) == 1 and "*" not in rows[0]:
        return rows[0]
    # A call that may fall back on other models must not escape the budget of one of them.
    patterns = tuple(pattern for limit in limits.budgets for pattern in dict(limit.where).get("model", ()))
    candidates = [*named, *(rows if quote.model or not any(named) or "auto" in named else ())]
    return next((name for name in candidates if matches(name, patterns)), next(iter(named)))


def _without_credential(value: str, caller: Caller) -> str:
    return "***" if _has_credential(value, caller) else value


def _has_credential(text: str, caller: Caller) -> bool:
    return len(caller.credential) >= 8 and caller.credential[:100].lower() in text.lower()
