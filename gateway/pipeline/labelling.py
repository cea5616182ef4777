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
    of_team = policy.team(caller.team).labels
    if not (header or of_team or policy.run_labels):
        return caller
    try:
        sent = labels.parse_header(header, allowed=allowed)
    except ValueError as error:
        raise Refusal("bad_request", f"X-Creditgate-Labels: {error}.") from None
    sent = {name: _without_credential(value, caller) for name, value in sent.items()}
    merged = {**sent, **labels.decode(caller.own_labels), **of_team, **policy.run_labels}
    return structs.replace(caller, labels=labels.encode(merged))


def labels_of(call: GuardedCall, quote: Quote, limits: Limits) -> str:
    """`model` is in lower case."""
    found = {"model": _fitted(_model(call, quote, limits), call.caller)}
    if call.request and call.intent.kind not in ("renewal", "beat"):
        found["request"] = call.request
    if quote.demand and call.route.upstream.counts_tokens:
        users = (as_text(value) for name in USER_FIELDS for value in call.fields.readings(name))
        found["user"] = _fitted(next(filter(None, users), ""), call.caller)
    return labels.encode(found | {**labels.decode(call.caller.labels)})


def _model(call: GuardedCall, quote: Quote, limits: Limits) -> str:
    """The name of its price's row where that is plain, and otherwise the name that the request gives."""
    named = dict.fromkeys(as_text(value).strip().lower() for value in call.fields.readings("model"))
    by_model = [limit for limit in limits.budgets if not limit.is_plain and "model" in limit.label_names]
    if by_model and len(named) > 1:
        call.fields.one("model")  # This refuses a name that the provider could read otherwise.
    rows = [row.partition(" ")[0].lower() for row in quote.choices] if quote.table.by == "model" else []
    if len({*rows}) == 1 and "*" not in rows[0]:
        return rows[0]
    # A call that may fall back on other models must not escape the budget of one of them.
    patterns = tuple(pattern for limit in by_model for pattern in dict(limit.where).get("model", ()))
    candidates = [*named, *(rows if quote.model or not any(named) or "auto" in named else ())]
    return next((name for name in candidates if matches(name, patterns)), next(iter(named)))


def _fitted(value: str, caller: Caller) -> str:
    return labels.fitted(_without_credential(value, caller))


def _without_credential(value: str, caller: Caller) -> str:
    credential = caller.credential
    return "***" if len(credential) >= 8 and credential[:100].lower() in value.lower() else value
