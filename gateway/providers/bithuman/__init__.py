from gateway.providers.bithuman.adapter import BitHuman

__all__ = ["BitHuman"]
