"""Apertis can have a long prompt summarized first, which is a second billed call."""

from typing import Any

from gateway.policy.costs import Cost
from gateway.pricing.fields import ANY_ROW, as_text
from gateway.pricing.json_scanner import UNREADABLE, Members
from gateway.providers.calls import Call

_AUTOMATIC = ("claude-haiku-4.5", "gemini-3-flash-preview", "gpt-4.1-mini")
_DEFAULT_THRESHOLD = 8000


def summarizers(call: Call, cost: Cost) -> list[Any]:
    """The models that could summarize this request's prompt. There are none if it would not be compressed."""
    options = [option for option in call.fields.all("compression") if option is not None]
    if UNREADABLE in options:
        return [ANY_ROW]
    switches = _settings(call, options, "enabled", b"x-context-compression")
    is_off = all(value is False or value in ("off", "false") for value in switches)
    if is_off and (switches or not any(options)):
        return []
    thresholds = [as_text(value) for value in _settings(call, options, "threshold", b"x-compression-threshold")]
    lowest = min([_DEFAULT_THRESHOLD, *(int(text) if text.isdecimal() else 0 for text in thresholds)])
    if call.size < lowest and not call.fields.has_references:  # A token is at least a byte.
        return []
    automatic: list[Any] = [model for model in _AUTOMATIC if model in cost.prices]
    automatic = automatic or [ANY_ROW]
    named = _settings(call, options, "model", b"x-compression-model") or ["auto"]
    return [model for name in named for model in (automatic if name in ("auto", "", None) else [name])]


def _settings(call: Call, options: list[Any], name: str, header: bytes) -> list[Any]:
    """Every value given for a setting, in the body or in a header."""
    in_body = [
        value for option in options if isinstance(option, Members) for key, value in option if key.lower() == name
    ]
    in_headers = [value.decode("latin-1").strip() for other, value in call.headers if other == header]
    if name != "enabled":
        return in_body + in_headers
    # The body's switch overrules the header's, but only where the provider is sure to see it.
    overrules = in_body and len(call.fields.all("compression")) == 1
    return in_body if overrules else in_body + [value.lower() for value in in_headers]
