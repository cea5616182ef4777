"""A stand-in for Apertis, counted in USD or in a subscription's quota."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

from cachetools import FIFOCache
from starlette.responses import Response

from gateway.sandbox.apertis.billing import ApertisSettings, Billing
from gateway.sandbox.apertis.catalogue import MODELS, listed_name, models_for_key, public_catalogue
from gateway.sandbox.core.app import Sandbox
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused, json_reply
from gateway.sandbox.core.routing import Routes, always, reached
from gateway.sandbox.llm.chat import FORMATS
from gateway.sandbox.llm.search import embeddings, ranking
from gateway.sandbox.llm.tokens import Usage, chat_usage, prompt_tokens

REQUEST_ID = "X-Apertis-Request-Id"
RECEIPTS_KEPT = 10_000
MOST_FALLBACKS = 5
MEDIA_ROUTES = (
    "POST /v1/images/generations",
    "POST /v1/images/edits",
    "POST /v1/audio/speech",
    "POST /v1/audio/transcriptions",
    "POST /v1/audio/translations",
    "POST /v1/video/create",
    "POST /v1/videos",
    "POST /v1/videos/{id}/remix",
    "POST /sora/v1/characters",
)
DANGEROUS_ROUTES = tuple(
    f"* {prefix}/{{rest:path}}"
    for prefix in ("/v1/token", "/v1/organization", "/v1/dashboard", "/api/user", "/api/log")
)
# By status: the error's type and its usual code.
ERRORS = {
    401: ("authentication_error", "invalid_api_key"),
    402: ("billing_error", "insufficient_balance"),
    403: ("api_error", "forbidden"),
    404: ("invalid_request_error", "not_found"),
    429: ("rate_limit_error", "rate_limit_exceeded"),
    503: ("server_error", "service_unavailable"),
}


@dataclass(frozen=True, slots=True)
class Receipt:
    key: str
    at: float
    entry: Json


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
        self._billing = Billing(self.account, self.settings)
        self._receipts: FIFOCache[str, Receipt] = FIFOCache(RECEIPTS_KEPT)
        return {
            "GET /v1/dashboard/billing/credits": self._billing.credits,
            "GET /v1/models": lambda call: models_for_key(subscription=_on_subscription(call)),
            "GET /api/v2/models": public_catalogue,
            "GET /v1/requests/{id}": self._look_up,
            **{f"POST {path}": self._chat for path in FORMATS},
            "POST /v1/embeddings": partial(self._search, embeddings),
            "POST /v1/rerank": partial(self._search, ranking),
            **dict.fromkeys(MEDIA_ROUTES, self._media),
            "GET /v1/video/query": always({"status": "completed"}),
            "GET /v1/videos/{id}": always({"status": "completed"}),
            **dict.fromkeys(DANGEROUS_ROUTES, reached),
        }

    def authenticate(self, call: Call) -> None:
        if not _key(call):
            raise Refused(401, "No API key was sent", "missing_api_key")
        if not self.settings.accepts(_key(call)):
            raise Refused(401, "The API key is not valid")

    def error_body(self, refusal: Refused, call: Call) -> Json:
        otherwise = (
            ("server_error", "internal_error")
            if refusal.status >= 500
            else ("invalid_request_error", "invalid_request")
        )
        kind, usual_code = ERRORS.get(refusal.status, otherwise)
        error = {"type": kind, "message": refusal.message}
        if refusal.code == "model_not_found" and call.record.path == "/v1/messages":
            return {"type": "error", "error": error}
        return {"error": error if refusal.code == "" else error | {"code": refusal.code or usual_code}}

    def stamp(self, reply: Response) -> None:
        if REQUEST_ID not in reply.headers:
            reply.headers[REQUEST_ID] = self.account.new_id("req_")

    def _chat(self, call: Call) -> Response:
        model, usage = self._answering_model(call), chat_usage(call, self.settings)
        answer = FORMATS[call.record.path](self.account.new_id("a"), model, int(self.account.now), usage)
        reply = answer.reply(call, self.settings.stream_delay)
        if model != listed_name(call.required("model")):
            reply.headers["X-Actual-Model"] = model
        return self._bill(call, model, usage, reply)

    def _search(self, write: Callable[[Call, str, Usage], Json], call: Call) -> Response:
        model, usage = self._answering_model(call), Usage(prompt_tokens(call))
        return self._bill(call, model, usage, json_reply(write(call, model, usage)))

    def _media(self, call: Call) -> Response:
        if call.record.path.startswith("/v1/audio/") and _on_subscription(call):
            raise Refused(403, "Audio needs a pay-as-you-go key", "audio_requires_payg")
        return self._bill(call, "per-call", Usage(0), json_reply({"id": self.account.new_id("media_"), "data": []}))

    def _answering_model(self, call: Call) -> str:
        fallbacks = call.fields.get("fallback_models") or []
        if not isinstance(fallbacks, list) or len(fallbacks) > MOST_FALLBACKS:
            raise Refused(400, f"fallback_models must be a list of at most {MOST_FALLBACKS} models")
        for name in [call.required("model"), *(fallbacks if call.fields.get("fallback_enabled", True) else [])]:
            if (model := listed_name(str(name))) not in self.settings.failing_models:
                return model
        raise Refused(503, "The model is overloaded", "model_overloaded")

    def _bill(self, call: Call, model: str, usage: Usage, reply: Response) -> Response:
        if _key(call).startswith("sk-admin_"):
            raise Refused(403, "An admin key cannot call models")
        usd = MODELS[model].price.of(usage)
        payer = self._billing.pay(usd, MODELS[model].multiplier, subscription=_on_subscription(call))
        entry = {
            "model": model,
            "type": "request",
            "billed_to": payer,
            "charged_usd": usd if payer == "credits" else 0,
            "billing_reason": "billed_usage",
            "usage": {"prompt_tokens": usage.prompt, "completion_tokens": usage.output},
        }
        self.stamp(reply)
        self._receipts[reply.headers[REQUEST_ID]] = Receipt(_key(call), self.account.now, entry)
        return reply

    def _look_up(self, call: Call) -> Json:
        receipt = self._receipts.get(call.params["id"])
        if not receipt or receipt.key != _key(call) or self.account.now < receipt.at + self.settings.lag:
            raise Refused(404, "No such request has been billed", "request_not_found")
        total = {"request_id": call.params["id"], "total_charged_usd": receipt.entry["charged_usd"]}
        return {"success": True, "data": total | {"entries": [receipt.entry]}}


def _key(call: Call) -> str:
    return call.bearer or call.header("x-api-key")


def _on_subscription(call: Call) -> bool:
    return _key(call).startswith("sk-sub")
