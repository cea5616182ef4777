"""The real guard and ledger on virtual time, against a model of a provider. A seed replays a run exactly."""
