"""A stand-in for Apertis, counted in USD or in a subscription's quota."""

from decimal import Decimal

from starlette.responses import Response

from gateway.sandbox.apertis.balance import Balance
from gateway.sandbox.apertis.billing import Billing
from gateway.sandbox.apertis.catalogue import Catalogue, add_trailing_slash
from gateway.sandbox.apertis.chat import Chat
from gateway.sandbox.apertis.errors import envelope
from gateway.sandbox.apertis.keys import check_key
from gateway.sandbox.apertis.other_routes import OtherRoutes
from gateway.sandbox.apertis.rate_limits import RequestLimits
from gateway.sandbox.apertis.records import Records
from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.app import Sandbox
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes, reached
from gateway.sandbox.llm.chat import FORMATS

DANGEROUS_ROUTES = tuple(
    f"* {prefix}/{{rest:path}}"
    for prefix in ("/v1/token", "/v1/organization", "/v1/dashboard", "/api/user", "/api/log")
)


class Apertis(Sandbox):
    settings_type = ApertisSettings
    settings: ApertisSettings

    @property
    def quota_used(self) -> Decimal:
        with self.account:
            return self.account.tallies["quota_used"].total

    def state(self) -> Json:
        return super().state() | {"quota_used": self.quota_used}

    def open(self) -> Routes:
        account, settings = self.account, self.settings
        self._records, self._limits = Records(account, settings), RequestLimits(account, settings)
        parts = account, settings, Billing(account, settings), self._records, self._limits
        catalogue, chat = Catalogue(settings), Chat(*parts)
        return {
            "GET /v1/dashboard/billing/credits": Balance(account, settings).credits,
            "GET /v1/models": catalogue.for_key,
            "GET /api/v2/models": add_trailing_slash,
            "GET /api/v2/models/": catalogue.public,
            "GET /v1/requests/{id}": self._look_up,
            **{f"POST {path}": chat.answer for path in FORMATS},
            **OtherRoutes(*parts).routes(),
            **dict.fromkeys(DANGEROUS_ROUTES, reached),
        }

    def authenticate(self, call: Call) -> None:
        check_key(call, self.settings)
        self._limits.admit_call(call)

    def error_body(self, refusal: Refused, call: Call) -> Json:
        # Every failure passes through here, including those that a fault injects.
        self._records.add_failure(call, refusal.status)
        return envelope(refusal, call)

    def stamp(self, reply: Response) -> None:
        reply.headers["X-Apertis-Request-Id"] = self._records.assign_id()

    def _look_up(self, call: Call) -> Json:
        self._limits.admit_lookup()
        return self._records.look_up(call)
