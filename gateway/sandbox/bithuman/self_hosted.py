"""Avatars that run on the customer's machine, and pay by renewing a token or by reporting time used."""

import secrets
from collections import deque
from dataclasses import dataclass, field
from decimal import Decimal

from cachetools import LRUCache

from gateway.sandbox.bithuman.api_secrets import ApiSecrets
from gateway.sandbox.bithuman.models import MODELS
from gateway.sandbox.bithuman.session import BithumanSession
from gateway.sandbox.bithuman.sessions import Sessions
from gateway.sandbox.core.account import ZERO
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

RUNTIMES_KEPT = 10_000
SILENCE_THAT_ENDS = 120
LONGEST_BEAT = 10**7
CHAT_BILLING_TYPES: dict[str | None, str] = {"agent-voice-chat": "voice", "agent-video-chat": "camera"}


@dataclass(slots=True)
class Runtime:
    session: BithumanSession
    served: Decimal = ZERO
    beats_seen: deque[object] = field(default_factory=lambda: deque(maxlen=100))


class SelfHosted:
    def __init__(self, sessions: Sessions, api_secrets: ApiSecrets) -> None:
        self._sessions, self._account, self._settings = sessions, sessions.account, sessions.settings
        self._api_secrets = api_secrets
        self._runtimes: LRUCache[object, Runtime] = LRUCache(RUNTIMES_KEPT)

    def routes(self) -> Routes:
        return {"POST /v1/auth/validate": self._validate, "POST /v1/meter/beats": self._beat}

    def renew(self, call: Call) -> Json:
        item, model = self._priced_as(call)
        key = (item, model, call.text("fingerprint"), call.text("agent_code"), call.text("room_name"))
        known = self._runtimes.get(key)
        if known and known.session.live:
            self._admit_renewal(known.session)
        else:
            self._sessions.admit("self_hosted", item, model)
        session = self._hear_from(key, call).session
        if self._settings.bills_renewals:
            self._bill(session, Decimal(60))
        token = {"token": f"sandbox-runtime-{secrets.token_hex(16)}", "transaction_id": self._account.new_id("txn_")}
        return {"data": token, "status": "success", "status_code": 200}

    def _admit_renewal(self, session: BithumanSession) -> None:
        try:
            self._sessions.billing.require()
        except Refused:
            self._sessions.end(session)
            raise

    def _validate(self, _: Call) -> Json:
        self._sessions.check_not_suspended()
        self._sessions.billing.require()
        return {"valid": True, "user_id": self._settings.user_id}

    def _beat(self, call: Call) -> Json:
        """The time is already used, so it is billed whatever the balance, and once for each `seq`."""
        seconds, seq = call.fields.get("served_s"), call.fields.get("seq")
        if not isinstance(seconds, int | float) or not 0 <= seconds <= LONGEST_BEAT or isinstance(seconds, bool):
            raise Refused(400, "served_s must be a number of seconds")
        self._sessions.check_not_suspended()
        runtime = self._hear_from(call.required("session_id"), call)
        if seq is None or seq not in runtime.beats_seen:
            runtime.beats_seen.append(seq)
            reported = Decimal(str(seconds))
            added = max(reported - runtime.served, ZERO) if self._settings.beats == "total" else reported
            runtime.served += added
            self._bill(runtime.session, added)
        return {"success": True}

    def _priced_as(self, call: Call) -> tuple[str, str | None]:
        if item := CHAT_BILLING_TYPES.get(call.text("billing_type")):
            return item, None
        for name in (call.text("billing_type"), call.text("product")):
            model = (name or "").removeprefix("self-hosted-").removesuffix("-model")
            for spelling in (model, f"{model}-1"):
                if spelling in MODELS:
                    return "self_hosted", spelling
        return "self_hosted", self._settings.default_model

    def _hear_from(self, key: object, call: Call) -> Runtime:
        runtime = self._runtimes.get(key)
        if runtime is None or not runtime.session.live:
            started = self._sessions.start(
                "self_hosted",
                *self._priced_as(call),
                agent_code=call.text("agent_code"),
                room=call.text("room_name"),
                key_alias=self._api_secrets.alias(call),
                reports=True,
            )
            runtime = self._runtimes.setdefault(key, Runtime(started))
            runtime.session = started
        session = runtime.session
        heard = session.last_heard = self._account.now
        self._account.after(SILENCE_THAT_ENDS, lambda: self._end_if_silent(session, heard))
        return runtime

    def _end_if_silent(self, session: BithumanSession, since: float) -> None:
        if session.last_heard == since:
            self._sessions.end(session)

    def _bill(self, session: BithumanSession, seconds: Decimal) -> None:
        if self._sessions.is_billed(session):
            due, session.unpaid_sixtieths = divmod(session.unpaid_sixtieths + seconds * session.rate, 60)
            session.booked += due
            self._sessions.billing.charge(due, session.pricing_code, session.agent_code, session.room)
