"""Sessions: admitting, billing and ending them."""

import math
from dataclasses import dataclass
from decimal import Decimal

from gateway.sandbox.agenthuman.minutes import Minutes
from gateway.sandbox.agenthuman.settings import PLANS, AgentHumanSettings
from gateway.sandbox.core.account import ZERO, Account, Session
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused


@dataclass(eq=False, kw_only=True)
class AgentHumanSession(Session):
    metadata: object
    expires: float
    is_billed: bool
    from_purchased: Decimal = ZERO

    @property
    def duration(self) -> int:
        return math.ceil(self.elapsed(self.account.now if self.ended is None else self.ended))

    def run_up(self, at: float) -> Decimal:
        return Decimal(math.ceil(self.elapsed(at) / 60)) if self.is_billed else ZERO

    def view(self) -> Json:
        return {
            "session_id": self.id,
            "status": "started" if self.live else "ended",
            "duration": self.duration,
            "started_at": timestamp(self.started),
            "ended_at": timestamp(self.ended),
            "expiration": timestamp(self.expires),
            "metadata": self.metadata,
        }


class Sessions:
    def __init__(self, account: Account, settings: AgentHumanSettings, minutes: Minutes) -> None:
        self.account, self.settings, self.minutes = account, settings, minutes

    def all(self) -> list[AgentHumanSession]:
        return [session for session in self.account.sessions if isinstance(session, AgentHumanSession)]

    def live(self) -> list[AgentHumanSession]:
        return [session for session in self.account.live.values() if isinstance(session, AgentHumanSession)]

    def find(self, session_id: str) -> AgentHumanSession:
        session = self.account.find(session_id)
        if not isinstance(session, AgentHumanSession):
            raise Refused(404, "No such session")
        return session

    def concurrency(self) -> dict[str, int]:
        current, most = len(self.account.live), self.settings.concurrency or PLANS[self.settings.plan].sessions
        return {"current": current, "max": most, "available": max(most - current, 0)}

    def admit(self) -> None:
        if self.minutes.report(lag=0)["total_remaining"] <= 0:
            raise Refused(self.settings.out_of_minutes_status, "No minutes are left", "INSUFFICIENT_MINUTES")
        if not self.concurrency()["available"]:
            raise Refused(self.settings.concurrency_status, "Too many sessions at once", "CONCURRENCY_LIMIT")

    def start(self, room: str | None, metadata: object, *, is_billed: bool = True) -> AgentHumanSession:
        lasts = self.settings.session_minutes * 60
        session = AgentHumanSession(
            account=self.account,
            id=self.account.new_id("sess_"),
            room=room,
            started=self.account.now,
            metadata=metadata,
            expires=self.account.now + lasts,
            is_billed=is_billed,
        )
        self.account.live[session.id] = session
        self.account.after(lasts, lambda: self.sweep(session))
        if self.settings.stops_when_empty:
            self.account.after(60, lambda: self._stop_if_empty(session))
        return session

    def sweep(self, session: AgentHumanSession) -> None:
        """End a session that no call has ended, once AgentHuman notices it."""
        if self.settings.sweep_seconds:
            self.account.after(self.settings.sweep_seconds, lambda: self.end(session))
        else:
            self.end(session)

    def end(self, session: AgentHumanSession) -> None:
        if session.live:
            exact = round(Decimal(session.duration) / 60, 2)
            used = session.run_up(self.account.now) if self.settings.rounds_up else exact
            self.account.end(session, max(used, self.settings.minimum_minutes) if session.is_billed else ZERO)
            session.from_purchased = self.minutes.settle()

    def _stop_if_empty(self, session: AgentHumanSession) -> None:
        if self.account.balance <= 0:
            self.end(session)
        if session.live:
            self.account.after(60, lambda: self._stop_if_empty(session))
