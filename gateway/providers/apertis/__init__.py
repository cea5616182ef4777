from gateway.providers.apertis.adapter import Apertis

PROVIDER = Apertis
