"""Step 3: which account would pay for a call, and the most that it can cost there."""

import asyncio
import math
from functools import partial

from gateway.ledger.records import Payer, digest
from gateway.ledger.stores.base import Unavailable
from gateway.pipeline.labelling import labels_of
from gateway.pipeline.services import Services
from gateway.pipeline.values import GuardedCall, Priced
from gateway.pricing.quotes import Quote
from gateway.refusal import KnownReply, Refusal
from gateway.runtime.context import account_id
from gateway.runtime.upstream import Upstream
from gateway.watchers.balances import CachedAccount
from gateway.watchers.live_prices import cost_of, needs_live


async def price(services: Services, call: GuardedCall) -> Priced:
    upstream, caller = call.route.upstream, call.caller
    limits = services.context.limits(upstream.name, caller.team, caller.key)
    try:
        account, secret = await _paying_account(services, call)
    except Unavailable:
        if not call.is_never_refused(limits):
            raise
        account, secret = _unreadable(services, upstream, digest(caller.secret))
    quotes = await _quotes(services, call, account.units)
    paying = account.account or account_id(upstream.name, None, digest(secret))
    labels = labels_of(call, next(iter(quotes.values())), limits)
    return Priced(Payer(upstream.name, paying, caller.team, caller.key, labels), limits, account, secret, quotes)


async def _paying_account(services: Services, call: GuardedCall) -> tuple[CachedAccount, str]:
    """The account, and the secret to read its balance with."""
    balances, upstream, caller = services.balances, call.route.upstream, call.caller
    if call.is_quote and not caller.secret:
        return _unreadable(services, upstream, "")
    if caller.has_key:
        if caller.token_account and not call.intent.takes_token:
            raise Refusal("bad_key", "A minted token can only start its session.")
        return await balances.account(upstream, upstream.secret), upstream.secret
    if call.intent.takes_token and (owner := await services.owners.of_token(caller.secret_digest)):
        if secret := services.context.secrets.get(owner.payer.account):
            return await balances.account(upstream, secret), secret
        return balances.known(upstream, owner.payer.account), ""
    try:
        return await balances.account(upstream, caller.secret), caller.secret
    except KnownReply:
        if not call.intent.takes_token:
            raise
        # It may be a token that was minted elsewhere. Only the provider can tell, and budgets still apply.
        return _unreadable(services, upstream, caller.secret_digest)


def _unreadable(services: Services, upstream: Upstream, secret_digest: str) -> tuple[CachedAccount, str]:
    return services.balances.known(upstream, account_id(upstream.name, None, secret_digest)), ""


async def _quotes(services: Services, call: GuardedCall, units: list[str]) -> dict[str, Quote]:
    upstream, caller = call.route.upstream, call.caller
    is_token = call.intent.takes_token and not caller.has_key and services.balances.rejection(upstream, caller.secret)
    live = services.prices.live(upstream, upstream.secret or ("" if is_token else caller.secret))
    if live.reading_task and not live.table and needs_live(upstream):
        await asyncio.shield(live.reading_task)
    quotes: dict[str, Quote] = {}
    # The account may start to pay in another unit before the call is admitted, so it is quoted in each.
    for unit in dict.fromkeys([*units, *live.table]):
        price_of = partial(cost_of, upstream, live, unit)
        try:
            if (cost := price_of(call.operation)) is None:
                raise Refusal("denied", f"{call.operation} has no price in {unit}.")
            quotes[unit] = call.route.abilities.quotes.quote(call, cost, _seconds_to_hold(call), price_of)
        except Refusal as refusal:
            if refusal.reason != "bad_request" and live.failed and not live.table:
                raise Refusal(
                    "balance_unavailable", f"The gateway cannot read the prices of {upstream.name}."
                ) from None
            if refusal.reason != "denied" or (unit == units[-1] and not quotes):
                raise
    return quotes


def _seconds_to_hold(call: GuardedCall) -> float:
    match call.intent.kind:
        case "call":
            return 60 * call.route.operation.hold_minutes
        case "renewal":
            return 60
        case "beat":
            return call.intent.beat[1] / 1000
    seconds, session = call.route.upstream.settings.sessions.fund_ahead, call.intent.session
    return math.ceil(seconds / session.step) * session.step if session and session.step else seconds
