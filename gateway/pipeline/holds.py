"""Drafts a call's hold, and writes it to the ledger if it fits."""

import asyncio

from gateway.billing import SELF_HOSTED, Outcome, SessionToken
from gateway.ledger import admission, settlement
from gateway.ledger.admission import Admission, records_of
from gateway.ledger.affording import overlooked
from gateway.ledger.budgets import Limits
from gateway.ledger.records import Beat, Hold, Meter, digest, new_id
from gateway.ledger.sizing import Sizing
from gateway.ledger.stores.base import Unavailable
from gateway.pipeline.services import Services
from gateway.pipeline.values import GuardedCall, Priced
from gateway.pricing.quotes import Quote
from gateway.refusal import KnownReply

_DEADLINE_SLACK = 30.0
_REPLAY_POLL = 0.05
_MOST_REFUSED = 1000


def draft_hold(services: Services, call: GuardedCall, priced: Priced, unit: str) -> Hold:
    upstream, intent, payer, quote = call.route.upstream, call.intent, priced.payer, priced.quotes[unit]
    caller = call.caller
    hold = Hold(
        id=new_id(),
        payer=payer,
        operation=call.operation,
        unit=unit,
        amount=quote.amount,
        usd_rate=upstream.usd_rate(unit),
        tokens=quote.tokens,
        owner=services.context.replica,
        of_run=bool(services.context.policy.run_labels),
        replay=call.replay and digest(call.replay, caller.first_team or payer.account)[:40],
    )
    if not caller.has_key:
        # A minted token cannot watch its own session, so that waits for the account's secret.
        hold.secret = digest(priced.account_secret) if intent.takes_token else caller.secret_digest
    rate = quote.price.per_minute or 0
    if new := intent.session:
        uncounted = new.kind == SELF_HOSTED and not upstream.settings.sessions.count_self_hosted
        hold.meter = Meter(new.kind, rate, new.step, new.longest, room=new.room, agent=new.agent, uncounted=uncounted)
    if intent.kind in ("mint", "check"):
        hold.token = SessionToken()
    elif intent.kind in ("renewal", "beat"):
        # A session keeps its labels, so a key with other labels must not be able to join it.
        whose = filter(None, (caller.own_labels, services.context.policy.settings.run))
        hold.lease = digest(payer.account, caller.first_team, intent.session_id, *whose)[:24]
    if intent.kind == "beat" and rate:
        hold.beat = Beat(*intent.beat, rate)
    return hold


async def write_hold(
    services: Services, call: GuardedCall, draft: Hold, limits: Limits, quote: Quote, sizing: Sizing | None
) -> Admission:
    ledger, settings, refused = services.context.ledger, call.route.upstream.settings, services.refused_lately
    asked = draft.payer, draft.operation, draft.unit, draft.amount, draft.tokens, sizing
    wants = records_of(draft, limits, ledger.now())
    is_plain = call.intent.kind == "call" and not draft.replay and not limits.shadow
    if is_plain and asked in refused:
        # Refused calls come back in floods. Like ones share one look at the ledger, taken after all have arrived.
        result = await ledger.share((asked, id(limits)), admission.assess, draft, limits, True, sizing, wants=wants)
        if result.shortfall and not overlooked(result.shortfall, limits):
            return result
        refused.discard(asked)
    lasts = settings.retry.deadline + settings.timeout + _DEADLINE_SLACK
    note, is_spent = f"priced as {quote.basis}" if quote.basis else "priced", call.intent.kind == "beat"
    while True:
        try:
            result = await ledger.run(admission.admit, draft, limits, lasts, note, is_spent, sizing, wants=wants)
        except Unavailable as error:
            if error.maybe_written:
                ledger.run_eventually(settlement.settle, draft.id, Outcome("void", "refused while the ledger was away"))
            raise
        if (first := result.replay) is None:
            break
        if first.status:
            headers = [(b"content-type", first.content_type.encode("latin-1")), (b"idempotency-replayed", b"true")]
            raise KnownReply("replay", first.status, headers, first.body, first.hold)
        await asyncio.sleep(_REPLAY_POLL)  # The first call under this idempotency key has no outcome yet.
    if is_plain and result.hold is None:
        if len(refused) >= _MOST_REFUSED:
            refused.clear()
        refused.add(asked)
    return result
