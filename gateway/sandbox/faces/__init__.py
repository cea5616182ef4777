"""A stand-in for Faces, also called Headwaters, counted in USD."""

from gateway.sandbox.core.app import Sandbox
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes, always, reached
from gateway.sandbox.faces.billing import Billing
from gateway.sandbox.faces.catalogue import Catalogue
from gateway.sandbox.faces.chat import Chat
from gateway.sandbox.faces.choices import Choices
from gateway.sandbox.faces.compiling import Compiling
from gateway.sandbox.faces.errors import NO_CREDIT, Detailed
from gateway.sandbox.faces.settings import FacesSettings
from gateway.sandbox.faces.states import States
from gateway.sandbox.faces.tasks import Tasks
from gateway.sandbox.faces.top_ups import TopUps
from gateway.sandbox.llm.chat import FORMATS

WARM_UP_SECONDS = 5
DECISION_PATHS = ("/v1/systemone", "/v1/decisions")
ENCODER_PATHS = (*FORMATS, *DECISION_PATHS, "/v1/choices", "/v1/causes")
GONE_PATHS = (*FORMATS, "/v1/fidelity")
NEEDS_NO_KEY = ("/v1/rates", "/auth/", "/v1/auth/register", "/v1/auth/login", "/v1/auth/refresh")
DANGEROUS_ROUTES = (
    "* /v1/billing/{rest:path}",
    "PATCH /v1/user/preferences",
    "* /auth/{rest:path}",
    "* /v1/auth/{rest:path}",
    "* /v1/api-keys{rest:path}",
    "* /v1/oauth{rest:path}",
    "PATCH /v1/faces/{alias}/share",
    "PATCH /v1/faces/{alias}/publish",
)


class Faces(Sandbox):
    settings_type = FacesSettings
    settings: FacesSettings

    def open(self) -> Routes:
        account, settings = self.account, self.settings
        billing, catalogue = Billing(account, settings), Catalogue(settings)
        states, tasks = States(account, settings, billing), Tasks(account, settings, billing)
        chat, choices = Chat(account, settings, billing, states), Choices(settings, billing, states)
        return {
            "GET /v1/billing/balance": billing.balance,
            "GET /v1/billing/subscription": billing.subscription,
            "GET /v1/user/preferences": billing.preferences,
            "GET /v1/billing/llm-costs": catalogue.llm_costs,
            "GET /v1/models": catalogue.models,
            "GET /v1/rates": catalogue.rates,
            "GET /v1/faces": always({"data": []}),
            "POST /v1/faces": lambda call: {"id": account.new_id("face_"), "alias": call.text("alias")},
            "POST /v1/iam/{alias}/tags": lambda call: {"alias": call.params["alias"]},
            **{f"POST {path}": chat.answer for path in FORMATS},
            **{f"POST {path}": chat.decide for path in DECISION_PATHS},
            "POST /v1/choices": choices.choose,
            "POST /v1/causes": choices.causes,
            **states.routes(),
            **Compiling(account, settings, billing, tasks).routes(),
            **tasks.routes(),
            "POST /v1/billing/topup": TopUps(account).request,
            **dict.fromkeys(DANGEROUS_ROUTES, reached),
        }

    def authenticate(self, call: Call) -> None:
        settings, path = self.settings, call.record.path
        if path.startswith(NEEDS_NO_KEY) or (path == "/v1/models" and call.query.get("kind") == "upstream"):
            return
        if not settings.accepts(call.bearer):
            raise Refused(401, "The credential is missing or not valid")
        # Reads stay open by default, or nobody could learn that the account is frozen.
        if settings.frozen and (call.record.method != "GET" or settings.frozen_refuses_reads):
            raise Refused(402, NO_CREDIT)
        if settings.chat_gone and call.record.method == "POST" and path in GONE_PATHS:
            raise Refused(410, "This route is no longer served")
        if settings.warming_up and path in ENCODER_PATHS:
            raise Detailed(503, {"detail": "The encoder is warming up", "retryable": True}, WARM_UP_SECONDS)

    def error_body(self, refusal: Refused, call: Call) -> Json:
        return refusal.body if isinstance(refusal, Detailed) else {"detail": refusal.message}
