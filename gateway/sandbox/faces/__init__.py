"""A stand-in for Faces, also called Headwaters, counted in USD."""

from starlette.responses import Response

from gateway.sandbox.core.app import Sandbox
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused, json_reply, to_json
from gateway.sandbox.core.routing import Routes, always, reached
from gateway.sandbox.faces.billing import Billing, FacesSettings
from gateway.sandbox.faces.pricing import CHOICES_PRICE, FLAT_PRICE, FLAT_ROUTES, Speaker, llm_costs, models
from gateway.sandbox.llm.chat import FORMATS
from gateway.sandbox.llm.streams import Event, is_streamed, stream_reply
from gateway.sandbox.llm.tokens import chat_usage

STATE_LIFETIME = 30 * 24 * 3600
NEEDS_NO_KEY = ("/v1/rates", "/auth/")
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
        self._billing = Billing(self.account, self.settings)
        return {
            "GET /v1/billing/balance": self._billing.balance,
            "GET /v1/billing/subscription": self._billing.subscription,
            "GET /v1/user/preferences": self._billing.preferences,
            "GET /v1/billing/llm-costs": llm_costs,
            "GET /v1/models": models,
            "GET /v1/rates": lambda _: {"limits": {"requests_per_minute": self.settings.rate_limit}},
            "GET /v1/faces": always({"data": []}),
            "POST /v1/states": self._open_state,
            "DELETE /v1/states/{id}": lambda call: {"id": call.params["id"], "status": "closed"},
            **{f"POST {path}": self._chat for path in FORMATS},
            "POST /v1/choices": self._choices,
            **dict.fromkeys(FLAT_ROUTES, self._flat),
            **dict.fromkeys(DANGEROUS_ROUTES, reached),
        }

    def authenticate(self, call: Call) -> None:
        if call.record.path.startswith(NEEDS_NO_KEY):
            return
        if not self.settings.accepts(call.bearer):
            raise Refused(401, "The credential is missing or not valid")
        # Reads stay open, or nobody could learn that the account is frozen.
        if self.settings.frozen and call.record.method != "GET":
            raise Refused(402, "Insufficient credits")

    def error_body(self, refusal: Refused, call: Call) -> Json:
        body = {"detail": refusal.message}
        return body | {"error": refusal.code, "fallback_available": True} if refusal.code else body

    def _chat(self, call: Call) -> Response:
        settings = self.settings
        speaker, usage = Speaker.parse(call.required("model")), chat_usage(call, settings)
        held = None if is_streamed(call) else settings.held
        if held == "error":
            return self._held({"detail": "The model timed out", "error": {"status": 504}})
        bill = self._billing.pay_for_chat(speaker, usage)
        answer = FORMATS[call.record.path](self.account.new_id("a"), speaker.llm, int(self.account.now), usage)
        if held:
            return self._held(answer.whole())
        if is_streamed(call):
            events = [Event(": keep-alive\n\n"), *answer.events(call.fields, settings.stream_usage)]
            return stream_reply(events, settings.stream_delay)
        reply = json_reply(answer.whole())
        if not is_streamed(call):
            reply.headers[f"x-{settings.brand}-cost-usd"] = f"{bill.usd.normalize():f}"
            reply.headers[f"x-{settings.brand}-billing"] = "oauth" if bill.by_chatgpt else "credits"
            reply.headers[f"x-{settings.brand}-provider"] = "sandbox"
        return reply

    def _held(self, body: Json) -> Response:
        """A slow call: Faces has sent 200 and padding before it knows the outcome or the cost."""
        return Response(" " * 64 + to_json(body), 200, {f"x-{self.settings.brand}-held": "1"}, "application/json")

    def _choices(self, call: Call) -> Json:
        usage = chat_usage(call, self.settings)
        self._billing.pay(CHOICES_PRICE.of(usage))
        return {"choices": [], "usage": {"input_tokens": usage.prompt, "output_tokens": usage.output}}

    def _flat(self, _: Call) -> Json:
        self._billing.pay(FLAT_PRICE)
        return {"id": self.account.new_id("task_"), "amount_charged_usd": FLAT_PRICE}

    def _open_state(self, call: Call) -> Json:
        return {
            "id": self.account.new_id("state_"),
            "model": call.text("model"),
            "turns": 0,
            "items": [],
            "status": "open",
            "created_at": timestamp(self.account.now),
            "expires_at": timestamp(self.account.now + STATE_LIFETIME),
        }
