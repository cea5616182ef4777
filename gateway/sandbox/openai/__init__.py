"""A stand-in for OpenAI, counted in USD."""

from functools import partial

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes, reached
from gateway.sandbox.metered.app import MeteredSandbox
from gateway.sandbox.metered.fields import BadField
from gateway.sandbox.metered.references import checking
from gateway.sandbox.openai.chat import complete
from gateway.sandbox.openai.embeddings import embed
from gateway.sandbox.openai.media import draw, speak, transcribe
from gateway.sandbox.openai.models import MODELS
from gateway.sandbox.openai.responses import Responses
from gateway.sandbox.openai.settings import OpenAiSettings
from gateway.sandbox.openai.storage import Storage

RECORDED_ONLY = ("batches", "files", "fine_tuning", "realtime", "live", "organization", "containers", "vector_stores")
ERROR_CODES = {401: "invalid_api_key", 429: "rate_limit_exceeded"}


class OpenAi(MeteredSandbox):
    settings_type = OpenAiSettings
    settings: OpenAiSettings
    models = MODELS
    tiers = ("default", "flex", "priority", "ultrafast")
    cache_seconds = (30 * 60, 12 * 3600)

    def open(self) -> Routes:
        meter, storage = self.meter, Storage(self.account, self.settings)
        return {
            "POST /v1/chat/completions": checking(
                self.settings, storage.check, partial(complete, meter, self.settings)
            ),
            **Responses(meter, self.settings, storage).routes(),
            **storage.routes(),
            "POST /v1/embeddings": partial(embed, meter),
            "POST /v1/audio/speech": partial(speak, meter),
            "POST /v1/audio/transcriptions": partial(transcribe, meter),
            "POST /v1/images/generations": partial(draw, meter),
            "GET /v1/models": lambda _: {"object": "list", "data": [*map(self._describe, meter.models)]},
            "GET /v1/models/{model}": lambda call: self._describe(call.params["model"]),
            "GET /v1/responses": reached,  # This is where a WebSocket would open.
            **{f"* /v1/{name}{{rest:path}}": reached for name in RECORDED_ONLY},
        }

    def authenticate(self, call: Call) -> None:
        if not self.settings.accepts(call.bearer):
            raise Refused(401, "The API key is missing or not valid")

    def no_money(self) -> Refused:
        return Refused(429, "This account can spend no more", self.settings.out_of_money)

    def error_body(self, refusal: Refused, call: Call) -> Json:
        kind = "server_error" if refusal.status >= 500 else "invalid_request_error"
        if refusal.status == 429:
            is_quota = refusal.code == self.settings.out_of_money and self.settings.says_insufficient_quota
            kind = "insufficient_quota" if is_quota else "rate_limit_error"
        param = refusal.name if isinstance(refusal, BadField) else None
        code = refusal.code or ERROR_CODES.get(refusal.status)
        return {"error": {"message": refusal.message, "type": kind, "param": param, "code": code}}

    def _describe(self, name: str) -> Json:
        self.meter.find(name, kind=None)
        return {"id": name, "object": "model", "created": 0, "owned_by": "openai"}
