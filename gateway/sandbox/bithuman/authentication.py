"""Which credential a call needs, and what a wrong one gets."""

from gateway.sandbox.bithuman.api_secrets import ApiSecrets, credential
from gateway.sandbox.bithuman.cloud import Cloud
from gateway.sandbox.bithuman.files import SAMPLE_AGENT
from gateway.sandbox.bithuman.rate_limits import RateLimits
from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.bithuman.tokens import EMBED, SCOPED
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused
from gateway.sandbox.core.routing import Routes

NEEDS_NO_SECRET = ("/v1/validate", "/v1/models/showcase", f"/v1/agent/{SAMPLE_AGENT}/model/download")


class Authentication:
    def __init__(self, settings: BithumanSettings, api_secrets: ApiSecrets, cloud: Cloud, limits: RateLimits) -> None:
        self._settings, self._api_secrets, self._cloud, self._limits = settings, api_secrets, cloud, limits

    def routes(self) -> Routes:
        return {"POST /v1/validate": lambda call: {"valid": self._is_secret(credential(call))}}

    def check(self, call: Call) -> None:
        if call.record.path in NEEDS_NO_SECRET:
            return
        self._limits.check_failed_authentications()
        try:
            self._check_credential(call)
        except Refused as refusal:
            if refusal.status == 401:
                self._limits.count_failed_authentication()
            raise
        if self._settings.plan == "free":
            raise Refused(403, "The API needs the Creator plan or above", "PLAN_REQUIRED")

    def _check_credential(self, call: Call) -> None:
        secret = credential(call)
        if not secret:
            raise Refused(401, "The api-secret header is missing", "MISSING_AUTH")
        if secret.startswith(SCOPED):
            self._cloud.check_scoped(secret, call)
        elif self._api_secrets.was_deleted(secret) and call.record.path.startswith("/v1/runtime-tokens"):
            raise Refused(403, "The API secret has been revoked", "RUNTIME_SUSPENDED")
        elif not self._is_secret(secret):
            raise Refused(401, "The API secret is not valid")

    def _is_secret(self, secret: str) -> bool:
        return self._api_secrets.accepts(secret) and not secret.startswith((SCOPED, EMBED))
