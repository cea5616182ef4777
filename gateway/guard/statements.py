"""What a caller may see of its own money."""

from contextlib import suppress
from typing import Any

from msgspec import Raw, Struct

from gateway.guard.call import Answer, Call
from gateway.guard.guard import Guard
from gateway.guard.prices import cost_of
from gateway.guard.rules import Site
from gateway.guard.wording import standing_json
from gateway.ledger import budgets
from gateway.ledger.admission import Terms, afford, is_paused
from gateway.ledger.book import Book
from gateway.ledger.records import Account, Hold, Limit, Payer
from gateway.money import as_number
from gateway.policy.field_reader import FieldReader
from gateway.policy.values import suggestion
from gateway.refusal import Refusal


async def own_budgets(guard: Guard, call: Call) -> dict[str, Any]:
    context, asked = guard.context, call.place.site
    if not call.keyed and call.secret:
        await guard.balances.view(asked, call.secret)  # raises for a secret that the provider does not know
    sites = [site for site in context.rules.sites.values() if site.wants_keys] if call.keyed else [asked]
    limits: dict[Limit, str] = {}
    for site in sites:
        unit = await _paying_unit(guard, site, site.secret or call.secret)
        for limit in context.terms(site.name, call.team, call.key).limits:
            limits.setdefault(limit, unit)
    ordered = sorted(limits.items(), key=lambda item: ("team", "key", "provider").index(item[0].scope))
    standings = await context.ledger.run(lambda book: [budgets.standing(book, *item) for item in ordered])
    return {"team": call.team or None, "budgets": [standing_json(standing) for standing in standings]}


async def _paying_unit(guard: Guard, site: Site, secret: str) -> str:
    if site.adapter.prices_differ_by_account:
        with suppress(Answer):
            return (await guard.balances.view(site, secret)).units[0]
    return site.settings.unit


async def own_balance(guard: Guard, call: Call) -> Any:
    """The provider's balance reply, showing what this caller can really spend."""
    context, site = guard.context, call.place.site
    view = await guard.balances.view(site, site.secret)
    stale, unit = guard.balances.is_stale(site, view), site.settings.unit
    payer = Payer(site.name, view.account, call.team, call.key)
    probe = Hold(id="", payer=payer, operation="", unit=unit, amount=0, usd_rate=site.usd_rate(unit))
    spendable = await context.ledger.run(_spendable, probe, context.terms(site.name, call.team, call.key))
    if spendable is None or (stale and site.settings.balance.unavailable == "refuse"):
        raise Refusal("balance_unavailable", f"The gateway cannot read the {site.name} balance.")
    live, api = guard.prices.live(site, site.secret), context.api(site, site.secret, view.account)
    return await site.adapter.balance_view(api, call.request, spendable, lambda name: cost_of(site, live, unit, name))


def _spendable(book: Book, probe: Hold, terms: Terms) -> int | None:
    if is_paused(book, probe):
        return 0
    # Shadow mode must not change how an app behaves, and apps do branch on their balance.
    _, remaining = afford(book, probe, Terms() if terms.shadow else terms, [(book.now, 0)])
    purse = book.ensure(Account, probe.payer.account).purses.get(probe.unit)
    return remaining if remaining is not None or purse is None else max(0, purse.shown or 0)


class Question(Struct, forbid_unknown_fields=True):
    """A call to quote, named by its operation or by its method and path."""

    operation: str = ""
    provider: str = ""
    method: str = "POST"
    path: str = ""
    body: Raw = Raw(b"{}")


def imagine(guard: Guard, question: Question, default: Site) -> Call:
    rules, method = guard.context.rules, question.method.upper()
    if question.provider and question.provider not in rules.sites:
        raise Refusal("bad_request", f"There is no such provider{suggestion(question.provider, rules.sites) or '.'}")
    sites = [rules.sites[question.provider]] if question.provider else [default, *rules.sites.values()]
    path, _, query = question.path.partition("?")
    if path:
        place = rules.locate(method, f"/{question.provider}/{path}".encode())
    elif site := next((site for site in sites if question.operation in site.settings.operations), None):
        method, path = next(iter(site.settings.operations[question.operation].route), ("POST", "/"))
        place = site.place(question.operation, path, ("-",) * path.count("{"))
    else:
        hint = suggestion(question.operation, [name for site in sites for name in site.settings.operations])
        raise Refusal("bad_request", f"Name a `path`, or an `operation` that the policy lists{hint or '.'}")
    call = guard.open(place, method, query.encode(), [(b"content-type", b"application/json")])
    call.request.is_quote = True
    reader = FieldReader(place.site.field_names, [b"application/json"], references=place.site.counts_tokens)
    reader.feed(bytes(question.body))
    call.request.fields, call.request.size = reader.finish(call.request.query), len(question.body)
    return call


async def quote(guard: Guard, call: Call) -> dict[str, Any]:
    """What a call would cost and whether it would pass. Nothing is held."""
    verdict: dict[str, Any] = {"allowed": True}
    try:
        guard.interpret(call)
        if call.place.priced and call.intent.kind != "free":
            await guard.gate.admit(call, dry=True)
    except Refusal as refusal:
        verdict = {"allowed": False, "status": refusal.status, "message": refusal.message, **refusal.details}
    priced: dict[str, Any] = {
        "cost": as_number(call.quote.amount if call.quote else 0),
        "unit": call.unit or call.place.site.settings.unit,
    }
    if call.place.priced and call.intent.kind != "free" and not call.quote:
        priced["cost"] = None
    if call.quote and call.quote.basis:
        priced["priced_as"] = call.quote.basis
    if call.quote and call.quote.price.per_minute:
        priced["per_minute"] = as_number(call.quote.price.per_minute)
    if call.remaining is not None and verdict["allowed"]:
        verdict["remaining"] = as_number(call.remaining)
    if call.overlooked:
        verdict["would_refuse"] = call.overlooked
    return {"provider": call.place.site.name, "operation": call.request.operation or None, **priced, **verdict}
