"""Finds out which of an account's sessions are running, with one list read for all of them where it can."""

from collections.abc import Callable
from contextlib import suppress

from msgspec import structs

from gateway.guard.balances import Balances
from gateway.guard.call import Answer
from gateway.guard.context import Context
from gateway.guard.pace import Pace
from gateway.guard.prices import Prices, cost_of
from gateway.guard.rules import Site
from gateway.guard.sessions import Session, Sessions
from gateway.ledger import attribution
from gateway.ledger.attribution import Watching
from gateway.ledger.meters import Listed
from gateway.ledger.records import Hold
from gateway.policy.pricing import rows
from gateway.providers.api import Api, ApiError
from gateway.providers.exchange import SessionState
from gateway.refusal import Refusal

_FULL_LIST = 200
_STEADY_FOR = 75  # seconds, which is longer than the cheapest session takes to use a whole credit
_LOST_AFTER = 2  # reads of the lists, as a session can move from one to the other between them


class Census:
    def __init__(self, context: Context, balances: Balances, prices: Prices, sessions: Sessions) -> None:
        self._context = context
        self._balances = balances
        self._prices = prices
        self._sessions = sessions
        self._pace = Pace(context.clock)
        self._counting: set[str] = set()
        self.expected: dict[str, list[Hold]] = {}  # by account: minted tokens and uncertain starts

    def attend(self, account: str) -> None:
        if account not in self._counting:
            self._counting.add(account)
            self._context.spawn(self._count_while_needed(account))

    def _running(self, account: str) -> list[Session]:
        mine = self._sessions.live.values()
        return [s for s in mine if s.hold.payer.account == account and s.meter.kind == "ended" and not s.over]

    async def _count_while_needed(self, account: str) -> None:
        def holds() -> list[Hold]:
            return [session.hold for session in self._running(account)] + self.expected.get(account, [])

        try:
            while (some := holds()) and (site := self._context.rules.sites.get(some[0].payer.provider)):
                await self._context.clock.sleep(site.settings.sessions.check_every)
                with suppress(ApiError, Refusal):
                    await self._count(some[0])
        finally:
            self._counting.discard(account)

    async def _count(self, like: Hold) -> None:
        site, api = self._context.reach(like.payer)
        account = like.payer.account
        running, expected = self._running(account), self.expected.get(account, [])
        if not running and not expected:
            return
        try:
            live = await site.adapter.list_sessions(api)
        except ApiError:
            await self._read_singly(site, api, running)
            return
        seen = await self._attribute(site, api, like, live)
        complete, has_recent = len(live) < _FULL_LIST, False
        if expected or any(session.hold.id not in seen for session in running):
            with suppress(ApiError):
                recent = await site.adapter.list_sessions(api, recent=True)
                seen |= await self._attribute(site, api, like, recent)
                has_recent = True
                unseen = [hold for hold in (*expected, *(session.hold for session in running)) if hold.id not in seen]
                for hold in unseen if complete and len(recent) < _FULL_LIST else ():
                    if hold.meter and not hold.meter.ref:
                        await self._context.ledger.run(attribution.never_listed, hold.id)
        missing = [session for session in running if session.hold.id not in seen]
        await self._read_singly(site, api, missing, lambda session: complete and bool(session.meter.row))
        for session in running:
            is_lost = complete and has_recent and session.meter.row and session.hold.id not in seen
            session.times_missing = session.times_missing + 1 if is_lost else 0
            if session.times_missing >= _LOST_AFTER and not (session.over or session.readable):
                # It may be idle and still billed, so its end is made certain before it is settled.
                await self._sessions.end(session)
        with suppress(Answer):
            await self._balances.view(site, api.secret)

    async def _attribute(self, site: Site, api: Api, like: Hold, listed: list[Listed]) -> set[str]:
        """Settle the rows that have ended, follow the others, and return their holds' ids."""
        context = self._context
        priced = [self._priced(site, api, row) for row in listed]
        watching = Watching(site.settings.sessions.fund_ahead, 2.5 * site.settings.sessions.check_every)
        holds = await context.ledger.run(
            attribution.attribute, like, priced, context.replica, context.terms_of, watching
        )
        for row in listed:
            hold = holds.get(row.row)
            if hold and hold.state == "uncertain" and hold.owner == context.replica:
                terms = context.terms_of(hold.payer)
                ahead = site.settings.sessions.fund_ahead
                hold = await context.ledger.run(attribution.revive, hold.id, row, terms, ahead)
            if hold is None or hold.state != "live" or hold.owner != context.replica:
                continue
            if hold.meter and hold.meter.kind == "ended" and (session := self._sessions.follow(hold)):
                session.meter.row = row.row
                if row.ended and not self._may_run_on(session, row):
                    await self._sessions.finish(hold, SessionState(ended=True, cost=row.cost))
                elif (session.meter.rate, session.meter.offset) != (hold.meter.rate, hold.meter.offset):
                    session.meter.rate, session.meter.offset = hold.meter.rate, hold.meter.offset
                    session.wake.set()  # Its funds now end at another time.
        return {hold.id for hold in holds.values()}

    def _may_run_on(self, session: Session, row: Listed) -> bool:
        """Ending a self-hosted session closes only its row, so it is over only once that row's cost stops rising."""
        now = self._context.clock.now()
        if row.cost != session.last_rise[0]:
            session.last_rise = row.cost, now
        was_stopped = session.stop_reason.done() or bool(session.meter.stop)
        return row.self_hosted and was_stopped and now - session.last_rise[1] < _STEADY_FOR

    def _priced(self, site: Site, api: Api, row: Listed) -> Listed:
        cost = cost_of(site, self._prices.live(site, api.secret), site.settings.unit, row.operation)
        rates = {name: price.per_minute or 0 for name, price in rows(cost).items()} if cost else {}
        rate = rates.get(row.basis, rates.get("", row.burn_rate or max(rates.values(), default=0)))
        return structs.replace(row, rate=rate)

    async def _read_singly(
        self, site: Site, api: Api, sessions: list[Session], gone: Callable[[Session], bool] = lambda _: False
    ) -> None:
        """`gone` says whether a session that the provider no longer knows has ended."""
        for session in sorted(sessions, key=lambda session: session.read_at):
            if session.over:
                continue
            if self._pace.book(session.hold.payer.account, site.adapter.polls_a_minute, within=0) is None:
                return
            session.read_at = self._context.clock.now()
            try:
                read = await site.adapter.read_session(api, session.meter)
                state, session.readable = read or SessionState(), read is not None
            except ApiError as error:
                state = SessionState(ended=error.status in (404, 410) and gone(session))
            if state.ended:
                await self._sessions.finish(session.hold, state)
