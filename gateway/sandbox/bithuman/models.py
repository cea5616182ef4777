"""The names of bitHuman's models, and their older spellings."""

from datetime import UTC, datetime
from typing import Literal, get_args

from gateway.sandbox.core.replies import Refused

Model = Literal["essence-1", "expression-1", "essence-2", "essence-2-max", "expression-2"]
MODELS: tuple[str, ...] = get_args(Model)
# From this instant the older spellings are refused, and usage rows lose `activity_type`.
DEPRECATIONS_END = datetime(2026, 12, 26, tzinfo=UTC).timestamp()


def full_model_name(name: str, version: str | None = None) -> str:
    """Resolve the older spelling, a bare family with an optional version."""
    if name in MODELS:
        return name
    if name not in ("essence", "expression"):
        raise Refused(400, f"model must be one of {', '.join(MODELS)}")
    if version not in (None, "v1", "v2"):
        raise Refused(400, "version must be v1 or v2")
    return f"{name}-2" if version == "v2" else f"{name}-1"


def job_model_name(name: str | None, version: str | None, now: float) -> str:
    if name not in MODELS and now >= DEPRECATIONS_END:
        raise Refused(400, f"model must be one of {', '.join(MODELS)}")
    return full_model_name(name, version) if name else "essence-1"
