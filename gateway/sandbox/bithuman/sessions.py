"""Starting, changing and ending live sessions of every kind."""

from gateway.sandbox.bithuman.billing import Billing
from gateway.sandbox.bithuman.plans import PLANS
from gateway.sandbox.bithuman.session import BithumanSession, Kind, StopCode
from gateway.sandbox.core.account import ZERO
from gateway.sandbox.core.replies import Refused

HOUR = 3600
CONCURRENCY_WITHOUT_PLAN = 1000


class Sessions:
    def __init__(self, billing: Billing) -> None:
        self.billing, self.account, self.settings = billing, billing.account, billing.settings
        self.suspended = False
        self._carried_sixtieths = ZERO
        self._releasing: set[BithumanSession] = set()

    def all(self) -> list[BithumanSession]:
        return [session for session in self.account.sessions if isinstance(session, BithumanSession)]

    def live(self) -> list[BithumanSession]:
        return [session for session in self.account.live.values() if isinstance(session, BithumanSession)]

    def find(self, session_id: str, kind: Kind) -> BithumanSession:
        session = self.account.find(session_id)
        if not isinstance(session, BithumanSession) or session.kind != kind:
            raise Refused(404, "No such session")
        return session

    def named(self, name: str) -> BithumanSession:
        """The newest live session with this id, row id or room name."""
        for session in reversed(self.live()):
            if name in (session.id, session.list_id, session.room):
                return session
        raise ValueError(f"no live session is called {name!r}")

    def check_not_suspended(self) -> None:
        if self.suspended:
            raise Refused(403, "The account's runtime access is revoked", "RUNTIME_SUSPENDED")

    def admit(self, kind: Kind, item: str, model: str | None = None) -> None:
        self.settings.check_offered(item, model)
        self.check_not_suspended()
        self.billing.require()
        if not self._takes_a_place(kind, item):
            return
        plan = PLANS.get(self.settings.plan)
        places = self.settings.concurrency or (plan.cloud_sessions if plan else CONCURRENCY_WITHOUT_PLAN)
        if sum(self._takes_a_place(each.kind, each.item) for each in (*self.live(), *self._releasing)) >= places:
            raise Refused(403, "Too many sessions at once", "CONCURRENCY_LIMIT_REACHED")

    def start(
        self,
        kind: Kind,
        item: str,
        model: str | None = None,
        *,
        agent_code: str | None = None,
        room: str | None = None,
        key_alias: str | None = None,
        reports: bool = False,
    ) -> BithumanSession:
        session = BithumanSession(
            account=self.account,
            id=self.account.new_id("sess_"),
            list_id=self.account.new_id("row_"),
            room=room,
            started=self.account.now,
            kind=kind,
            item=item,
            model=model,
            agent_code=agent_code,
            key_alias=key_alias,
            rate=self.settings.price(item, model),
            reports=reports,
        )
        self.account.live[session.id] = session
        self._update_rate(session)
        return session

    def set_idle(self, session: BithumanSession, *, idle: bool) -> None:
        session.idle_since = self.account.now if idle else None
        self._update_rate(session)

    def set_item(self, session: BithumanSession, item: str) -> None:
        session.item, session.rate = item, self.settings.price(item, session.model)
        self._update_rate(session)

    def terminate(self, session: BithumanSession) -> None:
        session.terminated = self.account.now
        if session.kind == "self_hosted":
            self._update_rate(session)  # bitHuman cannot stop a process on someone else's machine
        else:
            self.end(session)

    def is_billed(self, session: BithumanSession) -> bool:
        if session.terminated is not None:
            return self.settings.bills_terminated
        return session.idle_since is None or self.settings.bills_idle

    def end(self, session: BithumanSession, code: StopCode = "FORBIDDEN") -> None:
        if not session.live:
            return
        owed = session.sixtieths(self.account.now) + session.unpaid_sixtieths + self._carried_sixtieths
        cost, self._carried_sixtieths = divmod(owed, 60)
        session.stop_code = code
        self.account.end(session, cost)
        if cost:
            self.billing.usage.add(
                "charge", cost, session.pricing_code, session.agent_code, session.room, session.started
            )
        if self.settings.release_seconds:
            self._releasing.add(session)
            self.account.after(self.settings.release_seconds, lambda: self._releasing.remove(session))

    def _update_rate(self, session: BithumanSession) -> None:
        rate = session.rate if self.is_billed(session) and not session.reports else ZERO
        if not session.rates or session.rates[-1][1] != rate:
            session.rates.append((session.seconds, rate))

    def _takes_a_place(self, kind: Kind, item: str) -> bool:
        if "self_hosted" in (kind, item):
            return self.settings.counts_self_hosted
        return kind != "relay" or self.settings.counts_relay
