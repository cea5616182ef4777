"""A stand-in for bitHuman, counted in credits."""

import re

from gateway.sandbox.bithuman.billing import Billing
from gateway.sandbox.bithuman.free import DANGEROUS_ROUTES, FREE_ROUTES
from gateway.sandbox.bithuman.generation import Generation
from gateway.sandbox.bithuman.hosted import EMBED, SCOPED, Hosted
from gateway.sandbox.bithuman.jobs import Jobs
from gateway.sandbox.bithuman.realtime import Realtime
from gateway.sandbox.bithuman.self_hosted import SelfHosted
from gateway.sandbox.bithuman.sessions import Sessions
from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.core.account import Session
from gateway.sandbox.core.app import Sandbox
from gateway.sandbox.core.calls import Call, Missing
from gateway.sandbox.core.controls import Controls
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

NEEDS_NO_SECRET = re.compile(r"/v1/(validate|models/showcase|agent/[^/]+/model/download)")
TAKES_BEARER = ("/v1/realtime", "/v1/auth/validate", "/v1/meter/beats")
ERROR_CODES = {
    400: "VALIDATION_ERROR",
    401: "UNAUTHORIZED",
    402: "INSUFFICIENT_BALANCE",
    403: "FORBIDDEN",
    404: "NOT_FOUND",
    410: "GONE",
    413: "FILE_TOO_LARGE",
    429: "RATE_LIMITED",
    502: "UPSTREAM_UNAVAILABLE",
    503: "SERVICE_UNAVAILABLE",
    504: "UPSTREAM_TIMEOUT",
}


class Bithuman(Sandbox):
    settings_type = BithumanSettings
    settings: BithumanSettings

    def finish_job(self, id: str, failed: bool = False) -> None:
        """End the newest running job of this agent, or the video with this job id."""
        with self.account:
            self._jobs.finish(self._jobs.newest_running(id), failed=failed)

    def empty_room(self, room_name: str) -> None:
        with self.account:
            for session in self._sessions.all():
                if session.room == room_name:
                    self._sessions.end(session)

    def start_embed(self, token: str, camera: bool = False) -> Session:
        """Do what a browser does with an embed token: start a session without any call to the API."""
        with self.account:
            try:
                return self._hosted.start_embed(token, camera=camera)
            except Refused as refusal:
                raise ValueError(refusal.message) from None

    def state(self) -> Json:
        with self.account:
            return super().state() | {"jobs": [job.summary() for job in self._jobs.recent]}

    def controls(self) -> Controls:
        return {
            **super().controls(),
            "POST /_sandbox/finish-job": self.finish_job,
            "POST /_sandbox/empty-room": self.empty_room,
            "POST /_sandbox/start-embed": self.start_embed,
        }

    def open(self) -> Routes:
        billing = Billing(self.account, self.settings)
        self._jobs = Jobs(billing)
        self._sessions = Sessions(billing)
        self._hosted = Hosted(self._sessions)
        self._self_hosted = SelfHosted(self._sessions)
        return {
            "POST /v1/validate": lambda call: {"valid": self._is_secret(call.header("api-secret"))},
            "POST /v1/runtime-tokens/request": self._request_runtime,
            **billing.routes(),
            **Generation(billing, self._jobs).routes(),
            **self._sessions.routes(),
            **self._hosted.routes(),
            **self._self_hosted.routes(),
            **Realtime(self._sessions).routes(),
            **FREE_ROUTES,
            **DANGEROUS_ROUTES,
        }

    def authenticate(self, call: Call) -> None:
        if NEEDS_NO_SECRET.fullmatch(call.record.path):
            return
        secret = call.header("api-secret") or (call.bearer if call.record.path.startswith(TAKES_BEARER) else "")
        if not secret:
            raise Refused(401, "The api-secret header is missing", "MISSING_AUTH")
        if secret.startswith(SCOPED):
            self._hosted.check_scoped(secret, call)
        elif not self._is_secret(secret):
            raise Refused(401, "The API secret is not valid")

    def error_body(self, refusal: Refused, call: Call) -> Json:
        usual = ERROR_CODES.get(refusal.status, "INTERNAL_ERROR" if refusal.status >= 500 else "VALIDATION_ERROR")
        code = "MISSING_PARAM" if isinstance(refusal, Missing) else refusal.code or usual
        error = {"code": code, "message": refusal.message, "httpStatus": refusal.status}
        return {"error": error, "status": "error", "status_code": refusal.status}

    def _is_secret(self, secret: str) -> bool:
        return self.settings.accepts(secret) and not secret.startswith((SCOPED, EMBED))

    def _request_runtime(self, call: Call) -> Json:
        if call.is_form:
            raise Refused(400, "This route takes JSON only")
        return self._hosted.start_cloud(call) if call.text("mode") else self._self_hosted.renew(call)
