"""Avatars that run on the customer's machine, and pay by renewing a token or by reporting time used."""

import secrets
from collections import deque
from dataclasses import dataclass, field
from decimal import Decimal

from cachetools import LRUCache

from gateway.sandbox.bithuman.sessions import BithumanSession, Sessions
from gateway.sandbox.bithuman.settings import MODELS
from gateway.sandbox.core.account import ZERO
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

RUNTIMES_KEPT = 10_000
SILENCE_THAT_ENDS = 120
LONGEST_BEAT = 10**7


@dataclass(slots=True)
class Runtime:
    session: BithumanSession
    last_heard: float = 0
    served: Decimal = ZERO
    paid: Decimal = ZERO
    beats_seen: deque[object] = field(default_factory=lambda: deque(maxlen=100))


class SelfHosted:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions, self._account, self._settings = sessions, sessions.account, sessions.settings
        self._runtimes: LRUCache[object, Runtime] = LRUCache(RUNTIMES_KEPT)

    def routes(self) -> Routes:
        return {"POST /v1/auth/validate": self._validate, "POST /v1/meter/beats": self._beat}

    def renew(self, call: Call) -> Json:
        model = self._model(call)
        key = (model, call.text("fingerprint"), call.text("agent_code"), call.text("room_name"))
        known = self._runtimes.get(key)
        if known and known.session.terminated:
            del self._runtimes[key]
            raise Refused(403, "The session was terminated")
        rate = known.session.rate if known and known.session.live else self._settings.price("self_hosted", model)
        self._sessions.billing.require(rate)
        self._bill(self._hear_from(key, call).session, rate)
        token = {"token": f"sandbox-runtime-{secrets.token_hex(16)}", "transaction_id": self._account.new_id("txn_")}
        return {"data": token, "status": "success", "status_code": 200}

    def _validate(self, _: Call) -> Json:
        self._sessions.billing.require()
        return {"valid": True, "user_id": self._settings.user_id}

    def _beat(self, call: Call) -> Json:
        """The time is already used, so it is billed whatever the balance, and once for each `seq`."""
        seconds, seq = call.fields.get("served_s"), call.fields.get("seq")
        if not isinstance(seconds, int | float) or not 0 <= seconds <= LONGEST_BEAT or isinstance(seconds, bool):
            raise Refused(400, "served_s must be a number of seconds")
        runtime = self._hear_from(call.required("session_id"), call)
        if seq is None or seq not in runtime.beats_seen:
            runtime.beats_seen.append(seq)
            reported = Decimal(str(seconds))
            runtime.served = (
                max(runtime.served, reported) if self._settings.beats == "total" else runtime.served + reported
            )
            due = max(runtime.served * runtime.session.rate // 60 - runtime.paid, ZERO)
            runtime.paid += due
            self._bill(runtime.session, due)
        return {"success": True}

    def _model(self, call: Call) -> str:
        for name in (call.text("billing_type"), call.text("product")):
            model = (name or "").removeprefix("self-hosted-").removesuffix("-model")
            for spelling in (model, f"{model}-1"):
                if spelling in MODELS:
                    return spelling
        return self._settings.default_model

    def _hear_from(self, key: object, call: Call) -> Runtime:
        runtime = self._runtimes.get(key)
        if runtime is None or not runtime.session.live:
            session = self._sessions.start(
                "self_hosted", self._model(call), call.text("agent_code"), call.text("room_name")
            )
            runtime = self._runtimes.setdefault(key, Runtime(session))
            runtime.session = session
        heard = runtime.last_heard = self._account.now
        self._account.after(SILENCE_THAT_ENDS, lambda: self._end_if_silent(runtime, heard))
        return runtime

    def _end_if_silent(self, runtime: Runtime, since: float) -> None:
        if runtime.last_heard == since:
            self._sessions.end(runtime.session)

    def _bill(self, session: BithumanSession, amount: Decimal) -> None:
        session.booked += amount
        self._sessions.billing.book(amount, session.pricing_code, session.agent_code, session.room)
