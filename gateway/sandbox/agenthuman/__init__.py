"""A stand-in for AgentHuman, counted in minutes."""

from decimal import Decimal
from functools import cached_property

from gateway.sandbox.agenthuman.avatars import Avatars
from gateway.sandbox.agenthuman.minutes import Minutes
from gateway.sandbox.agenthuman.previews import Previews
from gateway.sandbox.agenthuman.session_routes import SessionRoutes
from gateway.sandbox.agenthuman.sessions import Sessions
from gateway.sandbox.agenthuman.settings import AgentHumanSettings
from gateway.sandbox.core.account import Session
from gateway.sandbox.core.app import Sandbox
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.controls import Controls, steering
from gateway.sandbox.core.dates import month_around, timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.core.settings import checked_amount


class AgentHuman(Sandbox):
    settings_type = AgentHumanSettings
    settings: AgentHumanSettings
    tells_retry_after = False

    @cached_property
    def _minutes(self) -> Minutes:
        # The first `configure` needs this, and it runs before `open`.
        return Minutes(self.account, self.settings)

    # What a test steers and inspects

    def configure(self, /, **settings: object) -> None:
        with self.account:
            super().configure(**settings)
            if "balance" in settings or "purchased" in settings:
                self._minutes.divide(self.settings.purchased if "purchased" in settings else None)
                if "lag" in settings:
                    self.account.forget_history()

    def grant_bonus(self, amount: Decimal | float | str, seconds: float) -> None:
        """Add purchased minutes, of which the unused ones lapse after `seconds`."""
        with self.account:
            self._minutes.purchase(checked_amount(amount), float(checked_amount(seconds, "seconds")))

    def empty_room(self, room_name: str) -> None:
        """A room goes by its URL, or by the last part of it."""
        with self.account:
            for session in self._sessions.live():
                if session.room and room_name in (session.room, session.room.rpartition("/")[2]):
                    self._sessions.sweep(session)

    def open_preview(self, url: str) -> Session:
        with steering(self.account):
            return self._previews.open(url)

    def state(self) -> Json:
        with self.account:
            return super().state() | {"avatars_uploaded": self._avatars.uploaded}

    def controls(self) -> Controls:
        return {
            **super().controls(),
            "POST /_sandbox/grant-bonus": self.grant_bonus,
            "POST /_sandbox/empty-room": self.empty_room,
            "POST /_sandbox/open-preview": self.open_preview,
        }

    # Serving

    def open(self) -> Routes:
        self._sessions = Sessions(self.account, self.settings, self._minutes)
        self._avatars = Avatars(self.account, self.settings)
        self._previews = Previews(self._sessions)
        return {
            "GET /v1/usage": self._usage,
            **SessionRoutes(self._sessions, self._avatars).routes(),
            **self._avatars.routes(),
            **self._previews.routes(),
        }

    def authenticate(self, call: Call) -> None:
        if not self.settings.accepts(call.header("x-api-key")):
            raise Refused(401, "The API key is missing or not valid")

    def book_top_up(self, amount: Decimal) -> None:
        self._minutes.purchase(amount)

    def error_body(self, refusal: Refused, call: Call) -> Json:
        if code := refusal.code or ("INSUFFICIENT_MINUTES" if refusal.status == 402 else None):
            return {"success": False, "error": {"code": code, "message": refusal.message}}
        if refusal.status == 401:
            return {"error": refusal.message}
        if refusal.status == 429:
            return {"success": False, "error": refusal.message}
        suggestion = {"suggestion": "Check the request and send it again"} if refusal.status == 400 else {}
        return {"success": False, "error": {"message": refusal.message} | suggestion}

    def _usage(self, _: Call) -> Json:
        (start, end), plan = month_around(self.account.now), self.settings.plan
        usage = {
            "period": {"start": timestamp(start), "end": timestamp(end - 1)},
            **self._minutes.report(self.settings.lag),
            "active_sessions": [session.view() | {"status": "active"} for session in self._sessions.live()],
            "active_minutes": self.account.running,
            "concurrency": self._sessions.concurrency(),
            "plan": {
                "key": plan,
                "name": plan.capitalize(),
                "max_session_duration": self.settings.max_session_duration,
                "will_renew": True,
            },
        }
        if self.settings.shows_avatars:
            usage["avatars"] = self._avatars.allowance()
        return {"success": True, "usage": usage}
