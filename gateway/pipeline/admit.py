"""Step 4: get a call its hold, or refuse it."""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from msgspec import Struct, structs

from gateway.billing import SELF_HOSTED, Outcome, SessionToken
from gateway.ledger import admission, settlement
from gateway.ledger.admission import Admission, Limits, records_of
from gateway.ledger.records import Beat, Hold, Meter, digest, new_id
from gateway.ledger.stores.base import Unavailable
from gateway.pipeline.services import Services
from gateway.pipeline.values import Admitted, Charge, GuardedCall, Priced
from gateway.pricing.quotes import Quote
from gateway.refusal import KnownReply, Refusal
from gateway.runtime.messages import refusal_for

_DEADLINE_SLACK = 30.0
_REPLAY_POLL = 0.05
_MOST_REFUSED = 1000


class Verdict(Struct, frozen=True):
    admission: Admission
    draft: Hold
    refusal: Refusal | None = None
    overlooked: bool = False  # Shadow mode lets the call through in spite of the refusal.


@asynccontextmanager
async def admit(services: Services, call: GuardedCall, priced: Priced) -> AsyncIterator[Admitted]:
    """The hold is on disk before the block begins. If the block raises, nobody knows what the provider did."""
    ledger = services.context.ledger
    try:
        verdict = await decide(services, call, priced)
    except Unavailable:
        if not call.is_never_refused(priced.limits):
            raise
        draft = _draft(services, call, priced, next(iter(priced.quotes)))
        ledger.run_eventually(settlement.hold_late, draft)
        verdict = Verdict(Admission(ledger.now()), draft)
    if verdict.refusal and not verdict.overlooked:
        raise verdict.refusal
    if verdict.refusal:
        services.decisions.refused(call, verdict.refusal, verdict.draft.id, shadow=True)
    hold, remaining = verdict.admission.hold or verdict.draft, verdict.admission.remaining
    available = None if remaining is None else remaining + hold.amount
    charge = Charge(hold.id, hold.amount, hold.unit, available, verdict.refusal.reason if verdict.refusal else "")
    try:
        yield Admitted(
            hold, priced.quotes.get(hold.unit) or priced.quotes[verdict.draft.unit], charge, verdict.admission.repeat
        )
    except BaseException:
        never_ran = hold.token or call.is_websocket
        ledger.run_eventually(settlement.settle, hold.id, Outcome("void" if never_ran else "uncertain", "no reply"))
        raise


async def decide(services: Services, call: GuardedCall, priced: Priced) -> Verdict:
    """It writes the hold if the call fits, unless the call is only a quote."""
    balances, upstream, limits = services.balances, call.route.upstream, priced.limits
    if balances.is_stale(upstream, priced.account):
        settings = upstream.settings.balance
        if settings.unavailable == "refuse" and not call.is_never_refused(limits):
            message = (
                f"The gateway cannot read the {upstream.name} balance, so it cannot tell whether this call is covered."
            )
            raise Refusal("balance_unavailable", message, retry_after=math.ceil(settings.every))
        limits = structs.replace(limits, ignores_balance=True)
    result, draft = await _try_each_unit(services, call, priced, limits)
    short = result.shortfall
    may_be_topped_up = short and short.reason == "account_balance" and priced.account_secret and not result.hold
    if may_be_topped_up and await balances.read_again(upstream, priced.account_secret, priced.account):
        result, draft = await _try_each_unit(services, call, priced, limits)
    if result.shortfall is None:
        return Verdict(result, draft)
    refusal = refusal_for(result.shortfall, draft, limits, result.now)
    return Verdict(result, draft, refusal, admission.overlooked(result.shortfall, limits))


async def _try_each_unit(
    services: Services, call: GuardedCall, priced: Priced, limits: Limits
) -> tuple[Admission, Hold]:
    """An account that pays in several units uses up one before the next."""
    units = [unit for unit in priced.account.units if unit in priced.quotes] or [*priced.quotes]
    for unit in units:
        draft = _draft(services, call, priced, unit)
        if priced.account.exempt and _is_exempt(call.operation, priced.quotes[unit], priced.account.exempt):
            limits = structs.replace(limits, ignores_balance=True)
        if call.is_quote:
            result = await services.context.ledger.run(admission.assess, draft, limits)
        else:
            own_limits = limits if unit == units[-1] else structs.replace(limits, shadow=False)
            result = await _hold(services, call, draft, own_limits, priced.quotes[unit])
        if result.hold or not result.shortfall or not (result.shortfall.reason == "account_balance" or limits.shadow):
            break
    return result, draft


def _is_exempt(operation: str, quote: Quote, exempt: list[str]) -> bool:
    """Whether the account's plan pays for the call, whatever its balance."""
    return f"operation:{operation}" in exempt or all(model in exempt for model in quote.choices)


def _draft(services: Services, call: GuardedCall, priced: Priced, unit: str) -> Hold:
    upstream, intent, payer, quote = call.route.upstream, call.intent, priced.payer, priced.quotes[unit]
    hold = Hold(
        id=new_id(),
        payer=payer,
        operation=call.operation,
        unit=unit,
        amount=quote.amount,
        usd_rate=upstream.usd_rate(unit),
        owner=services.context.replica,
        replay=call.replay and digest(call.replay, payer.team or payer.account)[:40],
    )
    if not call.caller.has_key:
        # A minted token cannot watch its own session, so that waits for the account's secret.
        hold.secret = digest(priced.account_secret) if intent.takes_token else call.caller.secret_digest
    rate = quote.price.per_minute or 0
    if new := intent.session:
        uncounted = new.kind == SELF_HOSTED and not upstream.settings.sessions.count_self_hosted
        hold.meter = Meter(new.kind, rate, new.step, new.longest, room=new.room, agent=new.agent, uncounted=uncounted)
    if intent.kind in ("mint", "check"):
        hold.token = SessionToken()
    elif intent.kind in ("renewal", "beat"):
        hold.lease = digest(payer.account, payer.team, intent.session_id)[:24]
    if intent.kind == "beat" and rate:
        hold.beat = Beat(*intent.beat, rate)
    return hold


async def _hold(services: Services, call: GuardedCall, draft: Hold, limits: Limits, quote: Quote) -> Admission:
    ledger, settings, refused = services.context.ledger, call.route.upstream.settings, services.refused_lately
    asked, wants = (draft.payer, draft.operation, draft.unit, draft.amount), records_of(draft.payer)
    is_plain = call.intent.kind == "call" and not draft.replay and not limits.shadow
    if is_plain and asked in refused:
        # Refused calls come back in floods. Like ones share one look at the ledger, taken after all have arrived.
        result = await ledger.share((asked, id(limits)), admission.assess, draft, limits, True, wants=wants)
        if result.shortfall:
            return result
        refused.discard(asked)
    lasts = settings.retry.deadline + settings.timeout + _DEADLINE_SLACK
    note, is_spent = f"priced as {quote.basis}" if quote.basis else "priced", call.intent.kind == "beat"
    while True:
        try:
            result = await ledger.run(admission.admit, draft, limits, lasts, note, is_spent, wants=wants)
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
