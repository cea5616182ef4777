from gateway.providers.bithuman.adapter import BitHuman

PROVIDER = BitHuman
