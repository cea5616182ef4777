"""How to talk to each provider. What things cost is in its YAML profile."""

from gateway.policy.schema import Provider
from gateway.providers.adapter import Adapter
from gateway.providers.agenthuman import AgentHuman
from gateway.providers.apertis import Apertis
from gateway.providers.bithuman import BitHuman
from gateway.providers.faces import Faces

_ADAPTERS: dict[str | None, type[Adapter]] = {
    "agenthuman": AgentHuman,
    "apertis": Apertis,
    "bithuman": BitHuman,
    "faces": Faces,
    "generic": Adapter,
}


def adapter_for(settings: Provider) -> Adapter:
    return _ADAPTERS[settings.profile](settings)
