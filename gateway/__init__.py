"""creditgate: price a call to a paid API, and refuse it early if it cannot be paid for."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gateway.pipeline.middleware import CostGuardMiddleware, create_app
    from gateway.policy.loading import load_policy
    from gateway.policy.source import PolicyError

__all__ = ["CostGuardMiddleware", "PolicyError", "create_app", "load_policy"]

_HOMES = {
    "CostGuardMiddleware": "pipeline.middleware",
    "PolicyError": "policy.source",
    "create_app": "pipeline.middleware",
    "load_policy": "policy.loading",
}


def __getattr__(name: str) -> Any:
    # Imported on demand, so that the sandbox and the small commands start without the proxy's libraries.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
