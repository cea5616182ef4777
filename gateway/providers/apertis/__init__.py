from gateway.providers.apertis.adapter import Apertis

__all__ = ["Apertis"]
