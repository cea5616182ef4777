"""Step 6: what a provider's reply, or the lack of one, means for the hold."""

from msgspec import structs

from gateway.billing import SOCKET, Outcome
from gateway.ledger import meters, settlement
from gateway.ledger.admission import records_of
from gateway.ledger.records import Hold, Meter, digest
from gateway.ledger.transaction import Want
from gateway.pipeline.services import Services
from gateway.pipeline.values import Admitted, Charge, Forwarded, GuardedCall
from gateway.policy.costs import rows
from gateway.pricing.token_counts import tokens_used
from gateway.providers.calls import Reply
from gateway.transport.masking import mask

_LARGEST_REPLAY = 16_384


async def settle(services: Services, call: GuardedCall, admitted: Admitted, forwarded: Forwarded) -> Charge:
    ledger, hold, outcome = services.context.ledger, admitted.hold, _outcome(call, admitted, forwarded)
    services.balances.mark_outdated(hold.payer.account)
    if forwarded.reply and outcome.kind == "post" and call.intent.kind == "start":
        if meter := _meter(call, admitted, forwarded.reply):
            return await _begin_session(services, call, admitted, meter, outcome.note)
        outcome = Outcome("uncertain", f"{outcome.note}; the reply names no session")
    amount = 0 if outcome.kind == "void" else hold.amount if outcome.cost is None else outcome.cost
    wants: list[Want] = [(Hold, hold.id), *records_of(hold, services.context.limits_of(hold.payer), hold.at)]
    is_as_held = amount == hold.amount and outcome.tokens in (None, hold.tokens)
    if outcome.kind == "post" and is_as_held and not (outcome.job or outcome.token or hold.replay):
        # Were this lost in a crash, the hold would stand for the same amount. So the caller need not wait.
        ledger.run_later(settlement.settle, hold.id, outcome, wants=wants)
    elif still_open := await ledger.run_eventually(settlement.settle, hold.id, outcome, wants=wants):
        _follow(services, call, still_open)
    return structs.replace(
        admitted.charge, amount=amount, estimated=outcome.estimated, above_hold=max(0, amount - hold.amount)
    )


def _outcome(call: GuardedCall, admitted: Admitted, forwarded: Forwarded) -> Outcome:
    reply, hold, may_have_arrived = forwarded.reply, admitted.hold, forwarded.may_have_arrived
    abilities = call.route.abilities
    note = f"status {reply.status}" if reply else "no reply"
    note += f" after {forwarded.attempts} attempts" if forwarded.attempts > 1 else ""
    if reply is None or reply.error or not (200 <= reply.status < 300 or reply.status == 101):
        note += " that holds only an error" if reply and reply.error else ""
        if hold.token or call.is_websocket:  # A mint costs nothing by itself, and a socket that never opened never ran.
            return Outcome("void", note)
        if may_have_arrived or reply is None:
            return Outcome("uncertain" if may_have_arrived else "void", note)
        if abilities.is_out_of_money(reply):
            return Outcome("void", note)
        return structs.replace(abilities.failures.failure(reply, hold.unit), note=note)
    if call.route.upstream.settings.out_of_money and abilities.is_out_of_money(reply):
        return Outcome("void", f"{note} that says the money has run out")
    if call.route.operation.idempotent and not may_have_arrived and reply.header(b"idempotency-replayed") == "true":
        return Outcome("void", f"{note}; the provider replayed an earlier call")
    return _success(call, admitted, reply, note)


def _success(call: GuardedCall, admitted: Admitted, reply: Reply, note: str) -> Outcome:
    abilities, intent, hold = call.route.abilities, call.intent, admitted.hold
    if intent.kind == "check":
        return Outcome("post", note, 0)
    if intent.token:
        ref, credential = abilities.tokens.minted(reply) if abilities.tokens else ("", "")
        token = structs.replace(intent.token, ref=ref)
        return Outcome("post", note, 0, token=token, token_digest=credential and digest(credential))
    if intent.kind != "call":
        rates = {price.per_minute for price in admitted.quote.choices.values()}
        return Outcome("post", note, estimated=bool(hold.lease) and len(rates) > 1)
    outcome = abilities.costs.outcome(call, admitted.quote, reply, hold.unit)
    note = "; ".join(filter(None, (note, outcome.note, "" if reply.complete else "the reply broke off")))
    used = tokens_used(reply.usage, writes=bool(admitted.quote.output)) if hold.tokens else None
    kept = _for_replay(call, reply) if hold.replay else None
    return structs.replace(outcome, note=note, reply=kept, tokens=sum(used) if used and not outcome.estimated else None)


def _for_replay(call: GuardedCall, reply: Reply) -> tuple[int, str, bytes] | None:
    if reply.body is None or len(reply.body) > _LARGEST_REPLAY:
        return None
    secrets = call.secrets_to_hide(500)  # Not even a caller's own secret may reach the ledger.
    return reply.status, reply.header(b"content-type"), mask(reply.body, secrets)


def _meter(call: GuardedCall, admitted: Admitted, reply: Reply) -> Meter | None:
    """The meter for a start that succeeded, at the rate of the model really launched. None if it cannot be followed."""
    meter, sessions = admitted.hold.meter, call.route.abilities.sessions
    if meter is None or meter.kind == SOCKET or sessions is None:
        return meter
    ref, basis = sessions.started(call, reply)
    rates = {name: price.per_minute or 0 for name, price in rows(admitted.quote.table).items()}
    rate = rates.get(basis or admitted.quote.basis, max(rates.values()))
    return structs.replace(meter, ref=ref, rate=rate) if ref or meter.room else None


async def _begin_session(services: Services, call: GuardedCall, admitted: Admitted, meter: Meter, note: str) -> Charge:
    context, hold, quote = services.context, admitted.hold, admitted.quote
    if meter.ref:
        services.owners.remember_session(hold.payer, meter.ref, hold.id)
    ahead, amount = call.route.upstream.settings.sessions.fund_ahead, hold.amount
    fee = (quote.price.per_call or 0) + (quote.extra.amount if quote.extra else 0)
    live = await context.ledger.run_eventually(
        meters.begin, hold.id, meter, context.limits_of(hold.payer), ahead, fee, note
    )
    # If the ledger is away, the session is watched all the same, on what its start held.
    _follow(
        services, call, live or structs.replace(hold, state="live", meter=structs.replace(meter, funded_until=ahead))
    )
    if meter.rate and quote.price.per_minute:
        amount = fee + (quote.amount - fee) * meter.rate // quote.price.per_minute
    return structs.replace(admitted.charge, amount=amount)


def _follow(services: Services, call: GuardedCall, hold: Hold) -> None:
    secret = call.caller.secret
    can_ask = hold.secret == digest(secret) and not services.balances.rejection(call.route.upstream, secret)
    services.open_holds.follow(hold, secret if can_ask else "")
