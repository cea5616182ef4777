"""The billable routes other than chat: embeddings, reranking, images, audio and video."""

from collections.abc import Callable

from starlette.responses import Response

from gateway.sandbox.apertis.billing import Billing
from gateway.sandbox.apertis.fallbacks import actual_model_header, answering_model
from gateway.sandbox.apertis.keys import on_subscription
from gateway.sandbox.apertis.models import MODELS, listed_name
from gateway.sandbox.apertis.pricing import price_step
from gateway.sandbox.apertis.rate_limits import RequestLimits
from gateway.sandbox.apertis.records import Records
from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused, json_reply
from gateway.sandbox.core.routing import Routes, always
from gateway.sandbox.llm.prompts import prompt_tokens, tokens_in
from gateway.sandbox.llm.search import embeddings, ranking
from gateway.sandbox.llm.tokens import Usage, positive

MOST_IMAGES = 10
VIDEO_PATHS = ("/v1/video/create", "/v1/videos", "/v1/videos/{id}/remix", "/sora/v1/characters")

Writer = Callable[[Call, str, Usage], Json]


class OtherRoutes:
    def __init__(
        self, account: Account, settings: ApertisSettings, billing: Billing, records: Records, limits: RequestLimits
    ) -> None:
        self._account, self._settings = account, settings
        self._billing, self._records, self._limits = billing, records, limits

    def routes(self) -> Routes:
        return {
            "POST /v1/embeddings": lambda call: self._search(call, embeddings),
            "POST /v1/rerank": lambda call: self._search(call, ranking),
            **{f"POST /v1/images/{action}": self._images for action in ("generations", "edits")},
            **{f"POST /v1/audio/{action}": self._audio for action in ("speech", "transcriptions", "translations")},
            **{f"POST {path}": self._media for path in VIDEO_PATHS},
            "GET /v1/video/query": always({"status": "completed"}),
            "GET /v1/videos/{id}": always({"status": "completed"}),
        }

    def _search(self, call: Call, write: Writer) -> Response:
        return self._serve(call, call.required("model"), Usage(prompt_tokens(call)), write)

    def _images(self, call: Call) -> Response:
        count = positive(call, "n") or 1
        if count > MOST_IMAGES:
            raise Refused(400, f"n must be at most {MOST_IMAGES}")
        usage = Usage(prompt_tokens(call), self._settings.output_tokens, count)
        return self._serve(call, _media_model(call), usage, self._write_images)

    def _audio(self, call: Call) -> Response:
        if on_subscription(call):
            raise Refused(403, "Audio needs a pay-as-you-go key", "audio_requires_payg")
        return self._media(call)

    def _media(self, call: Call) -> Response:
        usage = Usage(tokens_in(call.record.size), self._settings.output_tokens)
        return self._serve(call, _media_model(call), usage, lambda *_: self._empty_result())

    def _serve(self, call: Call, asked: str, usage: Usage, write: Writer) -> Response:
        name = answering_model(call, asked, self._settings, self._limits)
        body = write(call, listed_name(name), usage)
        step = price_step(name, usage, self._settings, call.fields, units=usage.choices)
        self._records.add(call, self._billing.pay(call, [step]))
        return json_reply(body, headers=actual_model_header(asked, name))

    def _empty_result(self) -> Json:
        return {"id": self._account.new_id("media_"), "data": []}

    def _write_images(self, _: Call, model: str, usage: Usage) -> Json:
        body = self._empty_result() | {"created": int(self._account.now), "data": [{"b64_json": ""}] * usage.choices}
        if model.startswith("gpt-image"):
            body["usage"] = {"input_tokens": usage.prompt, "output_tokens": usage.output, "total_tokens": usage.total}
        return body


def _media_model(call: Call) -> str:
    """Any name is accepted here, so that a client's real media model can be tried at a flat price."""
    name = call.text("model")
    return name if name and name in MODELS else "per-call"
