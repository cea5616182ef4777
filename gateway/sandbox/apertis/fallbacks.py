"""Which model answers a call: the one it names, or a fallback."""

from gateway.sandbox.apertis.keys import check_model
from gateway.sandbox.apertis.models import listed_name
from gateway.sandbox.apertis.rate_limits import RequestLimits
from gateway.sandbox.apertis.settings import MOST_FALLBACKS, ApertisSettings
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused

DEFAULT_TIMEOUT = 60


def answering_model(call: Call, asked: str, settings: ApertisSettings, limits: RequestLimits) -> str:
    """The name is returned with its `code:` prefix and `:web` suffix, because both change the cost."""
    check_model(call, asked, settings)
    fallbacks = _fallbacks(call, settings)
    limits.admit_model(call, listed_name(asked))
    if settings.answer_seconds > _timeout(call):
        raise Refused(408, "The model did not answer in time")
    for name in [asked, *fallbacks]:
        check_model(call, name, settings)
        if listed_name(name) not in settings.failing_models:
            return name
    if settings.failure_status == 503:
        raise Refused(503, "The model is overloaded", "model_overloaded")
    raise Refused(settings.failure_status, "The model's provider gave no answer")


def actual_model_header(asked: str, name: str) -> dict[str, str]:
    return {} if name == asked else {"X-Actual-Model": name}


def _fallbacks(call: Call, settings: ApertisSettings) -> list[str]:
    names = call.fields.get("fallback_models") or list(settings.fallback_models)
    if not isinstance(names, list) or len(names) > MOST_FALLBACKS:
        raise Refused(400, f"fallback_models must be a list of at most {MOST_FALLBACKS} models")
    return [] if call.fields.get("fallback_enabled") is False else list(map(str, names))


def _timeout(call: Call) -> float:
    try:
        return float(call.header("x-timeout") or DEFAULT_TIMEOUT)
    except ValueError:
        raise Refused(400, "X-Timeout must be a number") from None
