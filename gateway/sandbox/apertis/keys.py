"""The kinds of key, and what each may do."""

from gateway.sandbox.apertis.errors import NO_CODE
from gateway.sandbox.apertis.models import listed_name
from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused

PUBLIC_PATHS = ("/api/v2/models", "/api/v2/models/")
EXPORT_PREFIXES = ("/api/user/", "/api/log/")


def key_of(call: Call) -> str:
    # Exports take a dashboard token, which comes without a scheme.
    token = call.header("authorization") if call.record.path.startswith(EXPORT_PREFIXES) else ""
    return call.bearer or token or call.header("x-api-key")


def on_subscription(call: Call) -> bool:
    return key_of(call).startswith("sk-sub")


def in_organization(call: Call) -> bool:
    return key_of(call).startswith("sk-org_")


def check_key(call: Call, settings: ApertisSettings) -> None:
    if settings.browser_only and not call.header("user-agent").startswith("Mozilla/"):
        raise Refused(403, "Cloudflare refused this user agent", "1010")
    if call.record.path in PUBLIC_PATHS:
        return
    if not (key := key_of(call)):
        message, code = "No API key was sent", "missing_api_key"
    elif key in settings.expired_keys:
        message, code = "The API key has expired", "expired_api_key"
    elif not settings.accepts(key):
        message, code = "The API key is not valid", "invalid_api_key"
    else:
        return
    raise Refused(401, message, code if settings.key_error_codes else NO_CODE)


def check_model(call: Call, name: str, settings: ApertisSettings) -> None:
    if key_of(call).startswith("sk-admin_"):
        raise Refused(403, "An admin key cannot call models")
    model = listed_name(name)
    if settings.allowed_models is not None and model not in settings.allowed_models:
        raise Refused(403, f"This key may not use {model}", "model_not_allowed")
