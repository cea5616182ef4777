"""What a caller may see of its own money."""

from contextlib import suppress
from functools import partial
from typing import Any

from gateway import labels
from gateway.ledger import budgets
from gateway.ledger.admission import is_paused
from gateway.ledger.affording import afford
from gateway.ledger.allowances import value_given
from gateway.ledger.budgets import Limits
from gateway.ledger.records import Account, Hold, Limit, Payer
from gateway.ledger.transaction import Transaction
from gateway.pipeline.services import Services
from gateway.pipeline.values import Caller, GuardedCall
from gateway.providers.protocols import ShowsBalance
from gateway.refusal import KnownReply, Refusal
from gateway.runtime.messages import budget_json
from gateway.runtime.upstream import Upstream
from gateway.watchers.live_prices import cost_of


async def own_budgets(services: Services, asked: Upstream, caller: Caller) -> dict[str, Any]:
    context = services.context
    if not caller.has_key and caller.secret:
        await services.balances.account(asked, caller.secret)  # This raises if the provider does not know the secret.
    upstreams = [upstream for upstream in context.policy.upstreams.values() if upstream.wants_keys]
    units: dict[Limit, str] = {}
    for upstream in upstreams if caller.has_key else [asked]:
        unit = await _paying_unit(services, upstream, upstream.secret or caller.secret)
        for limit in context.limits(upstream.name, caller.team, caller.key).budgets:
            units.setdefault(limit, unit)
    known = {**caller.labels, "team": caller.team, "key": caller.key}
    ordered = sorted(units.items(), key=lambda item: ("team", "key", "provider", "shared").index(item[0].scope))
    own = [(limit, unit, value) for limit, unit in ordered if (value := value_given(limit, known)) is not None]
    statuses = await context.ledger.run(lambda tx: [budgets.status_of(tx, *item) for item in own])
    return {"team": caller.team or None, "budgets": [budget_json(status) for status in statuses]}


async def _paying_unit(services: Services, upstream: Upstream, secret: str) -> str:
    if upstream.abilities.prices and upstream.abilities.prices.prices_differ_by_account:
        with suppress(KnownReply):
            return (await services.balances.account(upstream, secret)).units[0]
    return upstream.settings.unit


async def own_balance(services: Services, call: GuardedCall, shown: ShowsBalance) -> Any:
    """The provider's balance reply, showing what this caller can really spend."""
    context, upstream = services.context, call.route.upstream
    account = await services.balances.account(upstream, upstream.secret)
    stale, unit = services.balances.is_stale(upstream, account), upstream.settings.unit
    payer = Payer(upstream.name, account.account, call.caller.team, call.caller.key, labels.encode(call.caller.labels))
    probe = Hold(id="", payer=payer, operation="", unit=unit, amount=0, usd_rate=upstream.usd_rate(unit))
    spendable = await context.ledger.run(_spendable, probe, context.limits_of(payer))
    if spendable is None or (stale and upstream.settings.balance.unavailable == "refuse"):
        raise Refusal("balance_unavailable", f"The gateway cannot read the {upstream.name} balance.")
    live, api = services.prices.live(upstream, upstream.secret), context.api(upstream, upstream.secret, payer.account)
    return await shown.balance_reply(api, call, spendable, partial(cost_of, upstream, live, unit))


def _enforced(limits: Limits) -> Limits:
    return Limits(tuple(filter(limits.enforces, limits.budgets))) if limits.shadow else limits


def _spendable(tx: Transaction, probe: Hold, limits: Limits) -> int | None:
    if is_paused(tx, probe):
        return 0
    # Shadow mode must not change how an app behaves, and apps do branch on their balance.
    _, remaining = afford(tx, probe, _enforced(limits), [(tx.now, 0)])
    funds = tx.ensure(Account, probe.payer.account).funds.get(probe.unit)
    return remaining if remaining is not None or funds is None else max(0, funds.shown or 0)
