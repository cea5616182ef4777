"""What a provider's reply, or the lack of one, means for a hold."""

from msgspec import structs

from gateway.guard.call import Call
from gateway.ledger.records import Meter, digest
from gateway.ledger.settlement import Outcome
from gateway.policy.pricing import rows
from gateway.providers.exchange import Reply


def outcome_of(call: Call, reply: Reply | None, body: bytes | None = None) -> Outcome:
    """`reply` is None if there was none. `body` is given if it is whole and small enough to keep for replays."""
    assert call.hold is not None
    assert call.quote is not None
    adapter = call.place.site.adapter
    note = f"status {reply.status}" if reply else "no reply"
    note += f" after {call.attempts} attempts" if call.attempts > 1 else ""
    if reply is None or reply.error or not (200 <= reply.status < 300 or reply.status == 101):
        note += " that holds only an error" if reply and reply.error else ""
        # A mint costs nothing by itself, and a socket that never opened never ran.
        if call.hold.permit or call.request.websocket:
            return Outcome("void", note)
        if call.doubtful or reply is None:
            return Outcome("uncertain" if call.doubtful else "void", note)
        return structs.replace(adapter.failure(reply, call.hold.unit), note=note)
    if call.place.operation.idempotent and not call.doubtful and reply.header(b"idempotency-replayed") == "true":
        return Outcome("void", f"{note}; the provider replayed an earlier call")
    if call.intent.kind == "gate":
        return Outcome("post", note, 0)
    if call.intent.permit:
        ref, token = adapter.minted(call.request, reply)
        permit = structs.replace(call.intent.permit, ref=ref)
        return Outcome("post", note, 0, permit=permit, token=token and digest(token))
    if call.intent.kind != "call":
        rates = {price.per_minute for price in call.quote.choices.values()}
        return Outcome("post", note, estimated=bool(call.hold.lease) and len(rates) > 1)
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
    rates = {name: price.per_minute or 0 for name, price in rows(call.cost).items()}
    return structs.replace(meter, ref=ref, rate=rates.get(basis, max(rates.values()))) if ref or meter.room else None
