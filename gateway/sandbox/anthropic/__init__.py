"""A stand-in for Anthropic, counted in USD."""

from functools import partial

from gateway.sandbox.anthropic.batches import Batches
from gateway.sandbox.anthropic.files import Files
from gateway.sandbox.anthropic.messages import count_tokens, create
from gateway.sandbox.anthropic.models import MODELS
from gateway.sandbox.anthropic.settings import AnthropicSettings
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes, reached
from gateway.sandbox.metered.app import MeteredSandbox
from gateway.sandbox.metered.fields import BadField
from gateway.sandbox.metered.references import checking

RECORDED_ONLY = ("messages/batches", "files", "organizations")
ERROR_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    429: "rate_limit_error",
    504: "timeout_error",
    529: "overloaded_error",
}
NO_MONEY = {
    "credit": (400, "Your credit balance is too low for this call"),
    "own_limit": (400, "You have reached your specified spend limit"),
    "billing_error": (402, "This account's payment is not in order"),
}


class Anthropic(MeteredSandbox):
    settings_type = AnthropicSettings
    settings: AnthropicSettings
    models = MODELS
    tiers = ("standard", "fast")
    cache_seconds = (5 * 60, 3600)

    def open(self) -> Routes:
        files = Files(self.account)
        checked = partial(checking, self.settings, files.check)
        return {
            "POST /v1/messages": checked(partial(create, self.meter, self.settings)),
            "POST /v1/messages/count_tokens": checked(partial(count_tokens, self.meter)),
            **files.routes(),
            **Batches(self.account, self.settings).routes(files.check),
            "GET /v1/models": self._list_models,
            "GET /v1/models/{model}": lambda call: self._describe(call.params["model"]),
            **{f"* /v1/{name}{{rest:path}}": reached for name in RECORDED_ONLY},
        }

    def authenticate(self, call: Call) -> None:
        if not self.settings.accepts(call.header("x-api-key") or call.bearer):
            raise Refused(401, "The API key is missing or not valid")

    def no_money(self) -> Refused:
        reason = self.settings.out_of_money
        return Refused(*NO_MONEY[reason]) if reason in NO_MONEY else Refused(429, "The spend limit is reached", reason)

    def error_body(self, refusal: Refused, call: Call) -> Json:
        kind = ERROR_TYPES.get(refusal.status, "api_error" if refusal.status >= 500 else "invalid_request_error")
        details = {"error_code": refusal.code} if refusal.code and not isinstance(refusal, BadField) else None
        error = {"type": kind, "message": refusal.message, "details": details}
        return {"type": "error", "error": error, "request_id": self.account.new_id("req_")}

    def _list_models(self, call: Call) -> Json:
        names = list(self.meter.models)
        return {"data": [*map(self._describe, names)], "has_more": False, "first_id": names[0], "last_id": names[-1]}

    def _describe(self, name: str) -> Json:
        model = self.meter.find(name)
        return {
            "type": "model",
            "id": name,
            "display_name": name,
            "created_at": timestamp(0),
            "lifecycle": "active",
            "max_tokens": model.max_output,
            "max_input_tokens": model.context,
        }
