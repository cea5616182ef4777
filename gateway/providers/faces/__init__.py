from gateway.providers.faces.adapter import Faces

PROVIDER = Faces
