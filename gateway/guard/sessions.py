"""Keeps each live session funded ahead, and ends it before the money runs out."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field

from gateway.guard.balances import Balances
from gateway.guard.call import Answer
from gateway.guard.context import Context
from gateway.guard.rules import Site
from gateway.ledger import meters
from gateway.ledger.admission import Terms
from gateway.ledger.meters import Funding
from gateway.ledger.records import Hold, Meter
from gateway.log import log
from gateway.money import as_number
from gateway.providers.api import ApiError
from gateway.providers.exchange import SessionState
from gateway.refusal import Refusal

_SOCKET_MARGIN = 1.0
_LONGEST_RETRY = 15.0
_TICK = 0.02  # timers fire a little early or late


@dataclass
class Session:
    hold: Hold
    meter: Meter
    site: Site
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


class Sessions:
    def __init__(self, context: Context, balances: Balances) -> None:
        self._context = context
        self._balances = balances
        self._now = context.clock.now
        self.live: dict[str, Session] = {}

    def follow(self, hold: Hold) -> Session | None:
        assert hold.meter is not None
        site, meter = self._context.rules.sites.get(hold.payer.provider), hold.meter
        if site and hold.id not in self.live:
            now = self._now()
            began, funded_until = now - (meter.used_until - meter.started), now + meter.funded_until - meter.used_until
            self.live[hold.id] = session = Session(hold, meter, site, began, funded_until)
            self._context.spawn(self._keep(session))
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
        if state.cost is None and state.seconds is None and hold.meter and hold.meter.kind == "ended":
            with suppress(ApiError):
                site, api = self._context.reach(hold.payer)
                final = await site.adapter.read_session(api, hold.meter)
                state = final if final and final.ended else state
        seconds = seconds if state.seconds is None else state.seconds
        ended = await self._context.ledger.land(meters.end, hold.id, state.cost, seconds)
        self.live.pop(hold.id, None)
        self._balances.drop(hold.payer.account)
        if ended:
            hold.amount = ended.amount
            log.info("session ended", id=hold.id, team=hold.payer.team, cost=as_number(ended.amount), unit=hold.unit)

    async def _keep(self, session: Session) -> None:
        failures = 0
        while not session.over:
            payer, rules = session.hold.payer, self._context.rules
            session.site = rules.sites.get(payer.provider, session.site)
            terms = self._context.terms_of(payer)
            funding = await self._fund(session, terms)
            if funding is None:
                if not session.over:
                    self.live.pop(session.hold.id, None)
                return
            if session.meter.longest and funding.elapsed >= session.meter.longest:
                if not session.stop_reason.done():
                    session.stop_reason.set_result("max_session_length")
                await self.finish(session.hold, SessionState(ended=True, seconds=session.meter.longest))
                return
            reason, wait = self._judge(session, terms, funding)
            if reason:
                await self._stop(session, reason, failures)
                failures += 1
                wait = min(2.0 ** min(failures, 9) / 4, _LONGEST_RETRY)
            await self._nap(session, wait)

    async def _fund(self, session: Session, terms: Terms) -> Funding | None:
        context, hold, site = self._context, session.hold, session.site
        arguments = hold.id, terms, site.settings.sessions.fund_ahead, context.replica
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
        with suppress(ApiError, Answer, TimeoutError):
            site, api = self._context.reach(session.hold.payer)
            view = self._balances.known(site, session.hold.payer.account)
            async with asyncio.timeout(_margin(session) / 4):
                return await self._balances.read_again(site, api.secret, view)
        return False

    def _judge(self, session: Session, terms: Terms, funding: Funding) -> tuple[str, float]:
        """Why the session must end now, if it must, and how long until the next look."""
        settings, margin = session.site.settings.sessions, _margin(session)
        if stop := funding.stop or (session.stop_reason.result() if session.stop_reason.done() else ""):
            return stop, 0
        wait = min(settings.check_every, session.meter.longest - funding.elapsed if session.meter.longest else 3600)
        if terms.session_length is not None and not terms.shadow:
            if funding.elapsed >= terms.session_length - _TICK:
                return "max_session_length", 0
            wait = min(wait, terms.session_length - funding.elapsed)
        if not funding.short or (funding.ahead > margin + _TICK and not terms.shadow):
            return "", max(min(wait, funding.ahead - margin), _TICK)
        on_exhausted = self._context.rules.team(session.hold.payer.team).on_exhausted or settings.on_exhausted
        if on_exhausted == "stop" and not terms.shadow:
            return funding.short, 0
        if not session.unfunded:
            session.unfunded = True
            self._context.ledger.land(meters.mark_stopping, session.hold.id, funding.short, False)
            log.warning(
                "session runs on unfunded", id=session.hold.id, team=session.hold.payer.team, reason=funding.short
            )
        return "", wait

    async def _stop(self, session: Session, reason: str, failures: int) -> None:
        hold = session.hold
        if not session.stop_reason.done():
            session.stop_reason.set_result(reason)  # which is what closes a socket
            self._context.ledger.land(meters.mark_stopping, hold.id, reason)
            log.warning("stopping session", id=hold.id, team=hold.payer.team, reason=reason)
        if session.meter.kind != "socket" and not session.told_to_end:
            await self.end(session, failures)

    async def end(self, session: Session, failures: int = 0) -> None:
        """End a session at the provider, and settle it if that works."""
        hold = session.hold
        try:
            site, api = self._context.reach(hold.payer)
            state = await site.adapter.end_session(api, session.meter)
        except ApiError as error:
            if error.status not in (404, 410):
                if failures.bit_count() <= 1:
                    log.error("cannot end session; trying again", id=hold.id, cause=str(error), failures=failures + 1)
                return
            state = SessionState(ended=True)
        session.told_to_end = True
        if state.ended or session.times_missing:
            await self.finish(hold, state)

    async def _nap(self, session: Session, seconds: float) -> None:
        if session.over:
            return
        timer = self._context.spawn(self._context.clock.sleep(seconds))
        timer.add_done_callback(lambda done: None if done.cancelled() else session.wake.set())
        await session.wake.wait()
        session.wake.clear()
        timer.cancel()


def _margin(session: Session) -> float:
    """How much paid time must be left to end a session in."""
    settings = session.site.settings.sessions
    margin = min(settings.check_every, settings.fund_ahead / 2)
    return min(margin, _SOCKET_MARGIN) if session.meter.kind == "socket" else margin
