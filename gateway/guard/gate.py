"""Price a call and get it a hold, or refuse it."""

import asyncio
import math
from functools import lru_cache, partial

from msgspec import structs

from gateway.guard.balances import Balances, View
from gateway.guard.call import Answer, Call
from gateway.guard.callers import Callers
from gateway.guard.context import Context, account_id
from gateway.guard.journal import Journal
from gateway.guard.prices import Prices, cost_of, needs_live
from gateway.guard.wording import refusal_for
from gateway.ledger import admission
from gateway.ledger.admission import Admission, Terms
from gateway.ledger.book import Want
from gateway.ledger.budgets import scope_ids
from gateway.ledger.records import Account, Beat, Hold, Payer, Permit, Scope, digest, new_id
from gateway.ledger.settlement import Outcome, settle
from gateway.ledger.store import Unavailable
from gateway.policy.pricing import Quote
from gateway.providers.exchange import Reply
from gateway.refusal import Refusal

_DEADLINE_SLACK = 30.0
_REPLAY_POLL = 0.05
_MOST_REFUSED = 1000


class Gate:
    def __init__(
        self, context: Context, callers: Callers, balances: Balances, prices: Prices, journal: Journal
    ) -> None:
        self._context = context
        self._callers = callers
        self._balances = balances
        self._prices = prices
        self._journal = journal
        self._refused: set[object] = set()

    async def admit(self, call: Call, replay: str = "", *, dry: bool = False) -> None:
        """Leave a hold on the call, or raise. A `dry` run decides the same and writes no hold."""
        site = call.place.site
        terms = self._context.terms(site.name, call.team, call.key)
        lenient = not dry and (terms.shadow or call.intent.kind == "beat")
        try:
            view, reader = await self._view(call)
            call.account = view.account or account_id(site.name, None, digest(reader))
            if self._balances.is_stale(site, view):
                self._go_without_balance(call, lenient=lenient)
                terms = structs.replace(terms, ignores_balance=True)
            verdict, draft = await self._decide(call, view, terms, replay, dry)
            short = verdict.shortfall
            may_be_topped_up = short and short.reason == "account_balance" and reader and not verdict.hold
            if may_be_topped_up and await self._balances.read_again(site, reader, view):
                verdict, draft = await self._decide(call, view, terms, replay, dry)
        except Unavailable:
            if not lenient:
                raise
            call.account = call.account or account_id(site.name, None, digest(call.secret))
            _attach(call, await self._draft(call, site.settings.unit, ""))
            call.unrecorded = True
            return
        _attach(call, verdict.hold)
        call.remaining, call.repeat = verdict.remaining, verdict.repeat
        if verdict.shortfall:
            refusal = refusal_for(verdict.shortfall, draft, terms, verdict.now)
            if not admission.overlooked(verdict.shortfall, terms):
                raise refusal
            call.overlooked = refusal.reason
            if not dry:
                self._journal.refused(call, refusal, draft.id, shadow=True)

    async def _view(self, call: Call) -> tuple[View, str]:
        """The account that pays, and the secret to read its balance with."""
        site = call.place.site
        if call.ignores_balance:
            return self._balances.known(site, account_id(site.name, None, "")), ""
        if call.keyed:
            if call.account and not call.intent.takes_token:
                raise Refusal("bad_key", "A minted token can only start its session.")
            return await self._balances.view(site, site.secret), site.secret
        if call.intent.takes_token and (account := await self._callers.minted_for(call)):
            secret = self._context.secrets.get(account, "")
            call.secret_digest = digest(secret)  # a token cannot watch its own session
            if secret:
                return await self._balances.view(site, secret), secret
            return self._balances.known(site, account), ""
        try:
            return await self._balances.view(site, call.secret), call.secret
        except Answer:
            if not call.intent.takes_token:
                raise
            # Perhaps a token minted elsewhere. Only the provider can tell, and budgets still apply.
            return self._balances.known(site, account_id(site.name, None, call.secret_digest)), ""

    def _go_without_balance(self, call: Call, *, lenient: bool) -> None:
        site = call.place.site
        if site.settings.balance.unavailable == "refuse" and not lenient:
            message = (
                f"The gateway cannot read the {site.name} balance, so it cannot tell whether this call is covered."
            )
            raise Refusal("balance_unavailable", message, retry_after=math.ceil(site.settings.balance.every))

    async def _decide(self, call: Call, view: View, terms: Terms, replay: str, dry: bool) -> tuple[Admission, Hold]:
        """Try each unit that the account pays in, in turn."""
        decided: tuple[Admission, Hold] | None = None
        for unit in view.units:
            try:
                draft = await self._draft(call, unit, replay)
            except Refusal as refusal:
                if refusal.reason != "denied" or (unit == view.units[-1] and not decided):
                    raise
                continue
            if call.quote and view.exempt and _is_exempt(call.request.operation, call.quote, view.exempt):
                terms = structs.replace(terms, ignores_balance=True)
            if dry:
                verdict = await self._context.ledger.run(admission.assess, draft, terms)
            else:
                last = unit == view.units[-1]
                verdict = await self._hold(call, draft, terms if last else structs.replace(terms, shadow=False))
            decided = verdict, draft
            short = verdict.shortfall
            if verdict.hold or not short or not (short.reason == "account_balance" or terms.shadow):
                break
        assert decided is not None
        return decided

    async def _draft(self, call: Call, unit: str, replay: str) -> Hold:
        site, intent = call.place.site, call.intent
        quote = await self._quote(call, unit)
        payer = Payer(site.name, call.account, call.team, call.key)
        hold = Hold(
            id=new_id(),
            payer=payer,
            operation=call.request.operation,
            unit=unit,
            amount=quote.amount,
            usd_rate=site.usd_rate(unit),
            owner=self._context.replica,
            secret="" if call.keyed else call.secret_digest,
            replay=replay and digest(replay, call.team or call.account)[:40],
        )
        if intent.meter:
            uncounted = intent.meter.kind == "lease" and not site.settings.sessions.count_self_hosted
            hold.meter = structs.replace(intent.meter, rate=quote.price.per_minute or 0, uncounted=uncounted)
        if intent.kind in ("permit", "gate"):
            hold.permit = Permit()
        elif intent.kind in ("renewal", "beat"):
            hold.lease = digest(payer.account, payer.team, intent.session)[:24]
        if intent.kind == "beat" and quote.price.per_minute:
            hold.beat = Beat(*intent.beat, quote.price.per_minute)
        return hold

    async def _quote(self, call: Call, unit: str) -> Quote:
        site, request = call.place.site, call.request
        is_token = call.intent.takes_token and not call.keyed and self._balances.rejection(site, call.secret)
        live = self._prices.live(site, site.secret or ("" if is_token else call.secret))
        if live.flight and not live.table and needs_live(site):
            await asyncio.shield(live.flight)
        price_of = partial(cost_of, site, live, unit)
        call.cost, call.unit = price_of(request.operation), unit
        try:
            if call.cost is None:
                raise Refusal("denied", f"{request.operation} has no price in {unit}.")
            call.quote = site.adapter.quote(request, call.cost, _seconds_to_hold(call), price_of)
        except Refusal as refusal:
            if refusal.reason != "bad_request" and live.failed and not live.table:
                raise Refusal("balance_unavailable", f"The gateway cannot read the prices of {site.name}.") from None
            raise
        return call.quote

    async def _hold(self, call: Call, draft: Hold, terms: Terms) -> Admission:
        ledger, settings = self._context.ledger, call.place.site.settings
        ask = draft.payer, draft.operation, draft.unit, draft.amount
        plain = call.intent.kind == "call" and not draft.replay and not terms.shadow
        if plain and ask in self._refused:
            # Refused calls come back in floods. Like ones share one look at the ledger, taken after all have arrived.
            verdict = await ledger.share(
                (ask, id(terms)), admission.assess, draft, terms, True, wants=wanted(draft.payer)
            )
            if verdict.shortfall:
                return verdict
            self._refused.discard(ask)
        lasts = settings.retry.deadline + settings.timeout + _DEADLINE_SLACK
        note = f"priced as {call.quote.basis}" if call.quote and call.quote.basis else "priced"
        while True:
            try:
                verdict = await ledger.run(
                    admission.admit, draft, terms, lasts, note, call.intent.kind == "beat", wants=wanted(draft.payer)
                )
            except Unavailable as error:
                if error.maybe_written:
                    ledger.land(settle, draft.id, Outcome("void", "refused while the ledger was away"))
                raise
            first = verdict.replay
            if first is None:
                if plain and verdict.hold is None:
                    if len(self._refused) >= _MOST_REFUSED:
                        self._refused.clear()
                    self._refused.add(ask)
                return verdict
            if first.status:
                call.id = first.hold
                headers = [(b"content-type", first.content_type.encode("latin-1")), (b"idempotency-replayed", b"true")]
                raise Answer("replay", Reply(first.status, headers), first.body)
            await asyncio.sleep(_REPLAY_POLL)  # until the first call under this key has its outcome


def _is_exempt(operation: str, quote: Quote, exempt: list[str]) -> bool:
    """Whether the account's plan pays for the call, whatever its balance."""
    return f"operation:{operation}" in exempt or all(model in exempt for model in quote.choices)


def _attach(call: Call, hold: Hold | None) -> None:
    if hold:
        call.hold, call.id, call.charged = hold, hold.id, hold.amount


@lru_cache(maxsize=4096)
def wanted(payer: Payer) -> tuple[Want, ...]:
    return (Account, payer.account), *((Scope, id) for id in scope_ids(payer))


def _seconds_to_hold(call: Call) -> float:
    match call.intent.kind:
        case "call":
            return 60 * call.place.operation.hold_minutes
        case "renewal":
            return 60
        case "beat":
            return call.intent.beat[1] / 1000
    seconds, step = call.place.site.settings.sessions.fund_ahead, call.intent.meter.step if call.intent.meter else 0
    return math.ceil(seconds / step) * step if step else seconds
