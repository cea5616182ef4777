from gateway.providers.faces.adapter import Faces

__all__ = ["Faces"]
