"""The price schedule that `GET /v1/pricing` publishes."""

from gateway.sandbox.bithuman.models import MODELS
from gateway.sandbox.bithuman.prices import session_pricing_code
from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.core.replies import Json, Refused


def listed_models(settings: BithumanSettings) -> list[str]:
    return [model for model in MODELS if model != "essence-2-max" or settings.revision == "august"]


def schedule(settings: BithumanSettings) -> Json:
    if settings.revision == "early":
        raise Refused(404, "No route for GET /v1/pricing")
    price, models = settings.price, listed_models(settings)
    agents = {model: price("agent", model) for model in models}
    data = {
        "unit": "credits",
        "agent_generation": {
            "unit": "credits",
            "by_model": agents | {"auto": max(agents["essence-2"], agents["expression-2"])},
        },
        "dynamics_generation": {"flat": price("dynamics")},
        "talking_video": {"unit": "credits_per_minute", "rates": {model: price("video", model) for model in models}},
    }
    if settings.revision == "autumn":
        data["realtime"] = {
            "hosted": {
                "by_model": {model: _line(settings, "cloud", model) for model in models},
                "chat_line": _line(settings, "voice"),
                "camera_chat_line": _line(settings, "camera"),
            },
            "self_hosted": {
                "by_model": {
                    model: _line(settings, "self_hosted", model) for model in models if model != "expression-1"
                }
            },
        }
    return {"success": True, "data": data}


def _line(settings: BithumanSettings, item: str, model: str | None = None) -> Json:
    return {"rate": settings.price(item, model), "pricing_code": session_pricing_code(item, model)}
