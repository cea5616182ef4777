"""The guard's parts, put together. It knows nothing of HTTP servers: a call goes in, and later its reply."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from msgspec import structs

from gateway.clock import Clock
from gateway.guard.balances import Balances
from gateway.guard.call import Call
from gateway.guard.callers import Callers
from gateway.guard.context import Context
from gateway.guard.gate import Gate, wanted
from gateway.guard.journal import Journal
from gateway.guard.outcomes import meter_of, outcome_of
from gateway.guard.prices import Prices
from gateway.guard.reloading import Reloader
from gateway.guard.rules import Place, Rules
from gateway.guard.watcher import Watcher
from gateway.ledger import meters, outline, replicas, restores, settlement
from gateway.ledger.book import Book, Want
from gateway.ledger.ledger import Ledger
from gateway.ledger.records import Hold, Link, digest
from gateway.ledger.settlement import Outcome
from gateway.log import fault, log
from gateway.policy.schema import Policy
from gateway.providers.api import Clients
from gateway.providers.exchange import Headers, Reply, Request
from gateway.refusal import Refusal

_IDLE_CHECK = 10
_PULSES_TO_AGREE = 2


class Guard:
    def __init__(self, policy: Policy, ledger: Ledger, *, clock: Clock, clients: Clients | None = None) -> None:
        self.context = context = Context(Rules(policy), ledger, clock, clients or Clients())
        self.callers = Callers(context)
        self.balances = Balances(context)
        self.prices = Prices(context)
        self.journal = Journal(context)
        self.gate = Gate(context, self.callers, self.balances, self.prices, self.journal)
        self.watcher = Watcher(context, self.balances, self.prices)
        self.reloader = Reloader(context)
        self._pulses_at_odds = 0

    async def start(self) -> None:
        """Recover what a crash left open, then keep watch."""
        context = self.context
        context.ledger.store.announce(context.replica)
        # The heartbeat goes first, so that no hold of ours comes before it.
        context.ledger.land(replicas.heartbeat, context.replica, context.rules.policy.digest)
        context.ledger.land(outline.publish, context.replica, context.rules.outline)
        for chore in (self._pulse, self.watcher.look):
            await _attempt(chore)
            self.repeat(chore, replicas.HEARTBEAT)
        self.repeat(self.balances.read_idle, _IDLE_CHECK)
        if warning := await context.ledger.land(restores.note_served):
            log.warning("restored from a backup", detail=warning)
        if origin := context.rules.policy.origin:
            context.spawn(self.reloader.watch(origin))

    async def stop(self) -> None:
        context = self.context
        while context.tasks:
            for task in context.tasks:
                task.cancel()
            await asyncio.wait(context.tasks)
        await _attempt(self.journal.save)
        context.ledger.land(replicas.retire, context.replica)
        await context.ledger.close()
        await context.clients.close()

    def repeat(self, chore: Callable[[], Awaitable[None]], seconds: float) -> None:
        async def forever() -> None:
            while True:
                await self.context.clock.sleep(seconds)
                await _attempt(chore)

        self.context.spawn(forever())

    async def _pulse(self) -> None:
        context = self.context
        for site in context.rules.sites.values():
            self.prices.live(site, site.secret)
        _, warning, *_ = await asyncio.gather(
            context.ledger.run(replicas.heartbeat, context.replica, context.rules.policy.digest),
            context.ledger.run(replicas.policy_warning),
            context.ledger.run(outline.keep_published, context.replica, context.rules.outline, self.reloader.fault),
            self.callers.refresh_keys(),
            self.journal.save(),
        )
        # Replicas take up an edit a moment apart, which is no cause for a warning.
        if warning and self._pulses_at_odds == _PULSES_TO_AGREE:
            log.warning("replicas run different policies", mine=context.rules.policy.digest, detail=warning)
        elif not warning and self._pulses_at_odds > _PULSES_TO_AGREE:
            log.info("replicas run the same policy again")
        self._pulses_at_odds = self._pulses_at_odds + 1 if warning else 0

    def open(self, place: Place, method: str, query: bytes, headers: Headers, *, websocket: bool = False) -> Call:
        request = Request(
            method, place.path, query, headers, place.name, place.ids, websocket, plain_path=place.plain_path
        )
        return Call(place, request, self.context.clock.now())

    def interpret(self, call: Call) -> None:
        """Once its fields are read: work out what a call would do, and whether this caller may."""
        call.intent = call.place.site.adapter.intent(call.request)
        call.request.operation = call.intent.operation or call.request.operation
        self.callers.permit(call)

    async def settle(self, call: Call, reply: Reply | None, body: bytes | None = None) -> None:
        """Resolve the call's hold. Without a reply, `call.doubtful` says whether the request may have arrived."""
        ledger, hold = self.context.ledger, call.hold
        assert hold is not None
        outcome = outcome_of(call, reply, body)
        self.balances.drop(call.account)
        call.charged = 0 if outcome.kind == "void" else hold.amount if outcome.cost is None else outcome.cost
        call.estimated = outcome.estimated
        if call.unrecorded:
            ledger.land(settlement.hold_late, hold)
        if reply and outcome.kind == "post" and call.intent.kind == "start":
            if await self._begin_session(call, hold, reply, outcome):
                return
            outcome = Outcome("uncertain", f"{outcome.note}; the reply names no session")
        wants: list[Want] = [(Hold, hold.id), *wanted(hold.payer)]
        as_held = outcome.kind == "post" and call.charged == hold.amount
        if as_held and not (outcome.job or outcome.permit or hold.replay):
            # Were this lost in a crash, the hold would stand for the same amount. So the caller need not wait.
            ledger.land_later(settlement.settle, hold.id, outcome, wants=wants)
        elif still_open := await ledger.land(settlement.settle, hold.id, outcome, wants=wants):
            self._follow(call, still_open)

    async def _begin_session(self, call: Call, hold: Hold, reply: Reply, outcome: Outcome) -> bool:
        context, site = self.context, call.place.site
        meter = meter_of(call, reply)
        if meter is None or call.quote is None:
            return False
        if meter.ref:
            self.callers.remember_session(hold.payer, meter.ref, hold.id)
        terms = context.terms(site.name, call.team, call.key)
        ahead, fee = site.settings.sessions.fund_ahead, call.quote.price.per_call or 0
        fee += call.quote.extra.amount if call.quote.extra else 0
        live = await context.ledger.land(meters.begin, hold.id, meter, terms, ahead, fee, outcome.note)
        if meter.rate and hold.meter and hold.meter.rate:
            call.charged = fee + (hold.amount - fee) * meter.rate // hold.meter.rate
        # If the ledger is away, watch it all the same, on what its start held.
        self._follow(
            call, live or structs.replace(hold, state="live", meter=structs.replace(meter, funded_until=ahead))
        )
        return True

    def _follow(self, call: Call, hold: Hold) -> None:
        site = call.place.site
        can_ask = hold.secret == digest(call.secret) and not self.balances.rejection(site, call.secret)
        self.watcher.follow(hold, call.secret if can_ask else "")

    async def overhear_session(self, call: Call, reply: Reply, link: Link) -> None:
        """Settle a session as soon as a caller's own call shows that it is over."""
        state = call.place.site.adapter.session_state(call.request, reply)
        if not state.ended:
            return
        session = self.watcher.sessions.live.get(link.hold)
        with suppress(Refusal):
            if hold := session.hold if session else await self.context.ledger.run(Book.get, Hold, link.hold):
                await self.watcher.sessions.finish(hold, state)


async def _attempt(chore: Callable[[], Awaitable[None]]) -> None:
    try:
        await chore()
    except Refusal:
        pass  # the ledger is away, and has said so
    except Exception as error:
        log.error("background task failed", fault=fault(error))
