"""What a provider's reply, or the lack of one, means for a hold."""

from msgspec import structs

from gateway.guard.call import Call
from gateway.ledger.records import Meter, digest
from gateway.ledger.settlement import Outcome
from gateway.policy.pricing import rows
from gateway.providers.exchange import Reply

_NOT_CARRIED_OUT = (301, 307, 308, 503)  # beside every 4xx


def may_have_run(status: int) -> bool:
    return not (400 <= status < 500 or status in _NOT_CARRIED_OUT)


def outcome_of(call: Call, reply: Reply | None, body: bytes | None = None) -> Outcome:
    """`reply` is None if there was none. `body` is given if it is whole and small enough to keep for replays."""
    assert call.hold is not None
    assert call.quote is not None
    note = f"status {reply.status}" if reply else "no reply"
    note += f" after {call.attempts} attempts" if call.attempts > 1 else ""
    if reply is None or not (200 <= reply.status < 300 or reply.status == 101):
        doubtful = call.doubtful or (reply is not None and may_have_run(reply.status))
        # A mint costs nothing by itself, and a socket that never opened never ran.
        harmless = call.hold.permit or call.request.websocket
        return Outcome("uncertain" if doubtful and not harmless else "void", note)
    if call.place.operation.idempotent and not call.doubtful and reply.header(b"idempotency-replayed") == "true":
        return Outcome("void", f"{note}; the provider replayed an earlier call")
    adapter = call.place.site.adapter
    if call.intent.kind == "gate":
        return Outcome("post", note, 0)
    if call.intent.kind == "permit":
        permit, token = adapter.permit(call.request, reply)
        return Outcome("post", note, 0, permit=permit, token=token and digest(token))
    if call.intent.kind != "call":
        return Outcome("post", note)
    outcome = adapter.outcome(call.request, call.quote, reply, call.hold.unit)
    notes = "; ".join(filter(None, (note, outcome.note, "" if reply.complete else "the reply broke off")))
    kept = (reply.status, reply.header(b"content-type"), body) if call.hold.replay and body is not None else None
    return structs.replace(outcome, note=notes, reply=kept)


def meter_of(call: Call, reply: Reply) -> Meter | None:
    """The meter for a start that succeeded, at the rate of the model really launched. None if it cannot be followed."""
    assert call.hold is not None
    assert call.hold.meter is not None
    assert call.quote is not None
    assert call.cost is not None
    meter = call.hold.meter
    if meter.kind == "socket":
        return meter
    ref, basis = call.place.site.adapter.started(call.request, call.quote, reply)
    price = rows(call.cost).get(basis, call.quote.price)
    return structs.replace(meter, ref=ref, rate=price.per_minute or 0) if ref or meter.room else None
