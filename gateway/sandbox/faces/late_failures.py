"""Slow calls, which Faces answers with 200 before it knows how they end."""

from starlette.responses import Response

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, json_reply, to_json
from gateway.sandbox.faces.errors import late_error_body
from gateway.sandbox.faces.settings import FacesSettings

PADDING = " " * 64


def is_free_failure(settings: FacesSettings, *, output_began: bool) -> bool:
    """Only a refusal that comes before the model is called is known to cost nothing."""
    before_model = not output_began and (settings.error_status < 500 or settings.error_status == 503)
    return before_model or not settings.bills_failures


def is_held_and_free(settings: FacesSettings) -> bool:
    return settings.held == "error" and is_free_failure(settings, output_began=settings.output_began)


def plain_reply(call: Call, body: Json, settings: FacesSettings, headers: dict[str, str] | None = None) -> Response:
    """A held reply sends its headers before the cost is known, so it has none of `headers`."""
    if not settings.held:
        return json_reply(body, headers=headers)
    content = late_error_body(call.record.path, settings) if settings.held == "error" else body
    return Response(PADDING + to_json(content), 200, {f"x-{settings.brand}-held": "1"}, "application/json")
