"""Finds out which of an account's sessions are running, with one list read for all of them where it can."""

from collections.abc import Callable
from contextlib import suppress

from msgspec import structs

from gateway.billing import HOSTED, ProviderSession, SessionState
from gateway.ledger import attribution
from gateway.ledger.attribution import Watching
from gateway.ledger.records import Hold
from gateway.policy.costs import rows
from gateway.providers.api import Api, ApiError
from gateway.refusal import KnownReply, Refusal
from gateway.runtime.context import Context
from gateway.runtime.upstream import Upstream
from gateway.watchers.balances import Balances
from gateway.watchers.live_prices import Prices, cost_of
from gateway.watchers.poll_rate import PollRate
from gateway.watchers.sessions import Session, Sessions, sessions_at

_FULL_LIST = 200
_STEADY_FOR = 75  # seconds, which is longer than the cheapest session takes to use a whole credit
_LOST_AFTER = 2  # reads of the lists, as a session can move from one to the other between them


class SessionPoller:
    def __init__(self, context: Context, balances: Balances, prices: Prices, sessions: Sessions) -> None:
        self._context = context
        self._balances = balances
        self._prices = prices
        self._sessions = sessions
        self._poll_rate = PollRate(context.clock)
        self._polling: set[str] = set()
        self.expected: dict[str, list[Hold]] = {}  # by account: minted tokens and uncertain starts

    def watch(self, account: str) -> None:
        if account not in self._polling:
            self._polling.add(account)
            self._context.spawn(self._poll_while_needed(account))

    def _running(self, account: str) -> list[Session]:
        mine = self._sessions.live.values()
        return [s for s in mine if s.hold.payer.account == account and s.meter.kind == HOSTED and not s.over]

    async def _poll_while_needed(self, account: str) -> None:
        def holds() -> list[Hold]:
            return [session.hold for session in self._running(account)] + self.expected.get(account, [])

        try:
            while (some := holds()) and (upstream := self._context.policy.upstreams.get(some[0].payer.provider)):
                await self._context.clock.sleep(upstream.settings.sessions.check_every)
                with suppress(ApiError, Refusal):
                    await self._poll(some[0])
        finally:
            self._polling.discard(account)

    async def _poll(self, like: Hold) -> None:
        upstream, api = self._context.api_for(like.payer)
        account = like.payer.account
        running, expected = self._running(account), self.expected.get(account, [])
        if not running and not expected:
            return
        try:
            live = await sessions_at(upstream).list_sessions(api)
        except ApiError:
            await self._read_singly(upstream, api, running)
            return
        seen = await self._attribute(upstream, api, like, live)
        complete, has_recent = len(live) < _FULL_LIST, False
        if expected or any(session.hold.id not in seen for session in running):
            with suppress(ApiError):
                recent = await sessions_at(upstream).list_sessions(api, recent=True)
                seen |= await self._attribute(upstream, api, like, recent)
                has_recent = True
                unseen = [hold for hold in (*expected, *(session.hold for session in running)) if hold.id not in seen]
                for hold in unseen if complete and len(recent) < _FULL_LIST else ():
                    if hold.meter and not hold.meter.ref:
                        await self._context.ledger.run(attribution.never_listed, hold.id)
        missing = [session for session in running if session.hold.id not in seen]
        await self._read_singly(upstream, api, missing, lambda session: complete and bool(session.meter.row))
        for session in running:
            is_lost = complete and has_recent and session.meter.row and session.hold.id not in seen
            session.times_missing = session.times_missing + 1 if is_lost else 0
            if session.times_missing >= _LOST_AFTER and not (session.over or session.readable):
                # It may be idle and still billed, so its end is made certain before it is settled.
                await self._sessions.end(session)
        with suppress(KnownReply):
            await self._balances.account(upstream, api.secret)

    async def _attribute(self, upstream: Upstream, api: Api, like: Hold, listed: list[ProviderSession]) -> set[str]:
        """Settle the rows that have ended, follow the others, and return their holds' ids."""
        context = self._context
        priced = [self._priced(upstream, api, row) for row in listed]
        watching = Watching(upstream.settings.sessions.fund_ahead, 2.5 * upstream.settings.sessions.check_every)
        holds = await context.ledger.run(
            attribution.attribute, like, priced, context.replica, context.limits_of, watching
        )
        for row in listed:
            hold = holds.get(row.row)
            if hold and hold.state == "uncertain" and hold.owner == context.replica:
                limits = context.limits_of(hold.payer)
                ahead = upstream.settings.sessions.fund_ahead
                hold = await context.ledger.run(attribution.revive, hold.id, row, limits, ahead)
            if hold is None or hold.state != "live" or hold.owner != context.replica:
                continue
            if hold.meter and hold.meter.kind == HOSTED and (session := self._sessions.follow(hold)):
                session.meter.row = row.row
                if row.ended and not self._may_run_on(session, row):
                    await self._sessions.finish(hold, SessionState(ended=True, cost=row.cost))
                elif (session.meter.rate, session.meter.offset) != (hold.meter.rate, hold.meter.offset):
                    session.meter.rate, session.meter.offset = hold.meter.rate, hold.meter.offset
                    session.wake.set()  # Its funds now end at another time.
        return {hold.id for hold in holds.values()}

    def _may_run_on(self, session: Session, row: ProviderSession) -> bool:
        """Ending a self-hosted session closes only its row, so it is over only once that row's cost stops rising."""
        now = self._context.clock.now()
        if row.cost != session.last_rise[0]:
            session.last_rise = row.cost, now
        was_stopped = session.stop_reason.done() or bool(session.meter.stop)
        return row.self_hosted and was_stopped and now - session.last_rise[1] < _STEADY_FOR

    def _priced(self, upstream: Upstream, api: Api, row: ProviderSession) -> ProviderSession:
        cost = cost_of(upstream, self._prices.live(upstream, api.secret), upstream.settings.unit, row.operation)
        rates = {name: price.per_minute or 0 for name, price in rows(cost).items()} if cost else {}
        rate = rates.get(row.basis, rates.get("", row.burn_rate or max(rates.values(), default=0)))
        return structs.replace(row, rate=rate)

    async def _read_singly(
        self, upstream: Upstream, api: Api, sessions: list[Session], gone: Callable[[Session], bool] = lambda _: False
    ) -> None:
        """`gone` says whether a session that the provider no longer knows has ended."""
        for session in sorted(sessions, key=lambda session: session.read_at):
            if session.over:
                continue
            if (
                self._poll_rate.take_turn(
                    session.hold.payer.account,
                    sessions_at(upstream, session.hold.operation).session_reads_a_minute,
                    within=0,
                )
                is None
            ):
                return
            session.read_at = self._context.clock.now()
            try:
                read = await sessions_at(upstream, session.hold.operation).read_session(api, session.id)
                state, session.readable = read or SessionState(), read is not None
            except ApiError as error:
                state = SessionState(ended=error.status in (404, 410) and gone(session))
            if state.ended:
                await self._sessions.finish(session.hold, state)
