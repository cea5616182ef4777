"""Keeps each live session funded ahead, and ends it before the money runs out."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field

from gateway.billing import HOSTED, SOCKET, SessionState
from gateway.ledger import meters
from gateway.ledger.budgets import Limits
from gateway.ledger.meters import Funding
from gateway.ledger.records import Hold, Meter, Owner
from gateway.ledger.transaction import Transaction
from gateway.log import log
from gateway.money import as_number
from gateway.providers.api import ApiError
from gateway.providers.calls import Call, Reply, SessionId
from gateway.providers.protocols import HasSessions
from gateway.refusal import KnownReply, Refusal
from gateway.runtime.context import Context
from gateway.runtime.upstream import Upstream
from gateway.watchers.balances import Balances

_SOCKET_MARGIN = 1.0
_LONGEST_RETRY = 15.0
_TICK = 0.02  # timers fire a little early or late


@dataclass
class Session:
    hold: Hold
    meter: Meter
    upstream: Upstream
    began: float  # on this process's clock, as is the next
    funded_until: float
    read_at: float = 0
    readable: bool = False  # it can be read singly
    times_missing: int = 0  # from the provider's lists, in a row
    told_to_end: bool = False  # the provider took the order, but the session may run on
    last_rise: tuple[int | None, float] = (None, 0)  # its row's cost, and when that was first seen
    unfunded: bool = False
    over: bool = False
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    stop_reason: "asyncio.Future[str]" = field(default_factory=asyncio.Future)

    @property
    def id(self) -> SessionId:
        return SessionId(self.hold.operation, self.meter.ref, self.meter.row)


class Sessions:
    def __init__(self, context: Context, balances: Balances) -> None:
        self._context = context
        self._balances = balances
        self._now = context.clock.now
        self.live: dict[str, Session] = {}

    def follow(self, hold: Hold) -> Session | None:
        assert hold.meter is not None
        upstream, meter = self._context.policy.upstreams.get(hold.payer.provider), hold.meter
        if upstream and hold.id not in self.live:
            now = self._now()
            began, funded_until = now - (meter.used_until - meter.started), now + meter.funded_until - meter.used_until
            self.live[hold.id] = session = Session(hold, meter, upstream, began, funded_until)
            self._context.spawn(self._keep_funded(session))
        return self.live.get(hold.id)

    async def finish(self, hold: Hold, state: SessionState) -> None:
        """Settle a session that is over."""
        session = self.live.get(hold.id)
        if session and session.over:
            return
        seconds = self._now() - session.began if session else None
        if session:
            session.over = True
            session.wake.set()
        if state.cost is None and state.seconds is None and hold.meter and hold.meter.kind == HOSTED:
            with suppress(ApiError):
                upstream, api = self._context.api_for(hold.payer)
                final = await sessions_at(upstream, hold.operation).read_session(
                    api, SessionId(hold.operation, hold.meter.ref, "")
                )
                state = final if final and final.ended else state
        seconds = seconds if state.seconds is None else state.seconds
        ended = await self._context.ledger.run_eventually(meters.end, hold.id, state.cost, seconds)
        self.live.pop(hold.id, None)
        self._balances.mark_outdated(hold.payer.account)
        if ended:
            hold.amount = ended.amount
            log.info("session ended", id=hold.id, team=hold.payer.team, cost=as_number(ended.amount), unit=hold.unit)

    async def on_reply(self, call: Call, reply: Reply, upstream: Upstream, owner: Owner) -> None:
        """Settle a session as soon as the reply to a caller's own call shows that it is over."""
        if not (state := sessions_at(upstream, call.operation).session_state(call, reply)).ended:
            return
        session = self.live.get(owner.hold)
        with suppress(Refusal):
            if hold := session.hold if session else await self._context.ledger.run(Transaction.get, Hold, owner.hold):
                await self.finish(hold, state)

    async def _keep_funded(self, session: Session) -> None:
        failures = 0
        while not session.over:
            payer, policy = session.hold.payer, self._context.policy
            session.upstream = policy.upstreams.get(payer.provider, session.upstream)
            limits = self._context.limits_of(payer)
            funding = await self._fund(session, limits)
            if funding is None:
                if not session.over:
                    self.live.pop(session.hold.id, None)
                return
            if session.meter.longest and funding.elapsed >= session.meter.longest:
                if not session.stop_reason.done():
                    session.stop_reason.set_result("max_session_length")
                await self.finish(session.hold, SessionState(ended=True, seconds=session.meter.longest))
                return
            reason, wait = self._next_step(session, limits, funding)
            if reason:
                await self._stop(session, reason, failures)
                failures += 1
                wait = min(2.0 ** min(failures, 9) / 4, _LONGEST_RETRY)
            await self._sleep(session, wait)

    async def _fund(self, session: Session, limits: Limits) -> Funding | None:
        context, hold, upstream = self._context, session.hold, session.upstream
        arguments = hold.id, limits, upstream.settings.sessions.fund_ahead, context.replica
        try:
            funding = await context.ledger.run(meters.fund, *arguments)
            if funding and funding.short == "account_balance" and await self._topped_up(session):
                funding = await context.ledger.run(meters.fund, *arguments)
        except Refusal:
            return Funding(self._now() - session.began, session.funded_until - self._now(), short="ledger_unavailable")
        if funding:
            session.began, session.funded_until = self._now() - funding.elapsed, self._now() + funding.ahead
        return funding

    async def _topped_up(self, session: Session) -> bool:
        with suppress(ApiError, KnownReply, TimeoutError):
            upstream, api = self._context.api_for(session.hold.payer)
            account = self._balances.known(upstream, session.hold.payer.account)
            async with asyncio.timeout(_margin(session) / 4):
                return await self._balances.read_again(upstream, api.secret, account)
        return False

    def _next_step(self, session: Session, limits: Limits, funding: Funding) -> tuple[str, float]:
        """Why the session must end now, if it must, and how long until the next look."""
        settings, margin = session.upstream.settings.sessions, _margin(session)
        if stop := funding.stop or (session.stop_reason.result() if session.stop_reason.done() else ""):
            return stop, 0
        wait = min(settings.check_every, session.meter.longest - funding.elapsed if session.meter.longest else 3600)
        if limits.session_length is not None and not limits.shadow:
            if funding.elapsed >= limits.session_length - _TICK:
                return "max_session_length", 0
            wait = min(wait, limits.session_length - funding.elapsed)
        if not funding.short or (funding.ahead > margin + _TICK and not limits.only_watches):
            return "", max(min(wait, funding.ahead - margin), _TICK)
        on_exhausted = self._context.policy.team(session.hold.payer.team).on_exhausted or settings.on_exhausted
        if on_exhausted == "stop" and not limits.only_watches:
            return funding.short, 0
        if not session.unfunded:
            session.unfunded = True
            self._context.ledger.run_eventually(meters.mark_stopping, session.hold.id, funding.short, False)
            log.warning(
                "session runs on unfunded", id=session.hold.id, team=session.hold.payer.team, reason=funding.short
            )
        return "", wait

    async def _stop(self, session: Session, reason: str, failures: int) -> None:
        hold = session.hold
        if not session.stop_reason.done():
            session.stop_reason.set_result(reason)  # which is what closes a socket
            self._context.ledger.run_eventually(meters.mark_stopping, hold.id, reason)
            log.warning("stopping session", id=hold.id, team=hold.payer.team, reason=reason)
        if session.meter.kind != SOCKET and not session.told_to_end:
            await self.end(session, failures)

    async def end(self, session: Session, failures: int = 0) -> None:
        """End a session at the provider, and settle it if that works."""
        hold = session.hold
        try:
            upstream, api = self._context.api_for(hold.payer)
            state = await sessions_at(upstream, hold.operation).end_session(api, session.id)
        except ApiError as error:
            if error.status not in (404, 410):
                if failures.bit_count() <= 1:
                    log.error("cannot end session; trying again", id=hold.id, cause=str(error), failures=failures + 1)
                return
            state = SessionState(ended=True)
        session.told_to_end = True
        if state.ended or session.times_missing:
            await self.finish(hold, state)

    async def _sleep(self, session: Session, seconds: float) -> None:
        if session.over:
            return
        timer = self._context.spawn(self._context.clock.sleep(seconds))
        timer.add_done_callback(lambda done: None if done.cancelled() else session.wake.set())
        await session.wake.wait()
        session.wake.clear()
        timer.cancel()


def sessions_at(upstream: Upstream, operation: str = "") -> HasSessions:
    if (sessions := upstream.abilities.of(operation).sessions) is None:
        raise ApiError("the policy does not say how to reach the provider's sessions")
    return sessions


def _margin(session: Session) -> float:
    """How much paid time must be left to end a session in."""
    settings = session.upstream.settings.sessions
    margin = min(settings.check_every, settings.fund_ahead / 2)
    return min(margin, _SOCKET_MARGIN) if session.meter.kind == SOCKET else margin
