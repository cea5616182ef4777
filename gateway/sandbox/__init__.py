"""Stand-in providers with their own prices and their own money, for tests, the demo and users' CI."""

import time
from collections.abc import Callable

from gateway.sandbox.agenthuman import AgentHuman
from gateway.sandbox.anthropic import Anthropic
from gateway.sandbox.apertis import Apertis
from gateway.sandbox.bithuman import Bithuman
from gateway.sandbox.core.app import Sandbox
from gateway.sandbox.faces import Faces
from gateway.sandbox.gemini import Gemini
from gateway.sandbox.openai import OpenAi

__all__ = ["PROVIDERS", "Sandbox", "create_sandbox"]

_STAND_INS: dict[str, type[Sandbox]] = {
    "bithuman": Bithuman,
    "agenthuman": AgentHuman,
    "apertis": Apertis,
    "faces": Faces,
    "openai": OpenAi,
    "anthropic": Anthropic,
    "gemini": Gemini,
}
PROVIDERS = tuple(_STAND_INS)


def create_sandbox(provider: str, *, clock: Callable[[], float] = time.time, **settings: object) -> Sandbox:
    """Make an ASGI app that answers as `provider` does. `clock` gives Unix time and drives all billing."""
    if provider not in _STAND_INS:
        raise ValueError(f"no stand-in for {provider!r}; choose from {', '.join(PROVIDERS)}")
    return _STAND_INS[provider](clock, **settings)
