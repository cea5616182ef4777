"""How to talk to each provider. What things cost is in its YAML profile.

A profile's code is the module of the same name in this package, if there is one. Its `PROVIDER` is a class that takes
the provider's settings and implements some of the protocols in `protocols.py`.
"""

from copy import copy
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from gateway.policy.schema import Provider
from gateway.providers import protocols
from gateway.providers.generic import Generic, GenericBalance
from gateway.providers.generic_jobs import GenericJobs
from gateway.providers.generic_sessions import GenericSessions


class Abilities:
    """A provider's code, sorted by protocol. What it does not have is None."""

    def __init__(self, settings: Provider) -> None:
        module, generic = f"{__name__}.{settings.profile}", Generic(settings)
        own = import_module(module).PROVIDER(settings) if find_spec(module) else generic
        jobs, sessions = GenericJobs(settings), GenericSessions(settings)

        def find(protocol: Any, otherwise: object = None) -> Any:
            return own if isinstance(own, protocol) else otherwise

        self.field_names: tuple[str, ...] = getattr(own, "field_names", ())  # The request fields that its code reads.
        self.quotes: protocols.Quotes = find(protocols.Quotes, generic)
        self.costs: protocols.ReadsCost = find(protocols.ReadsCost, generic)
        self.failures: protocols.ReadsFailures = find(protocols.ReadsFailures, generic)
        self.is_out_of_money = generic.is_out_of_money
        self.errors: protocols.HasErrorFormat = find(protocols.HasErrorFormat, generic)
        by_route = GenericBalance(settings) if settings.balance.route else None
        self.balance: protocols.HasBalance | None = find(protocols.HasBalance, by_route)
        self.account_id: protocols.HasAccountId | None = find(protocols.HasAccountId)
        self.own_balance: protocols.ShowsBalance | None = find(protocols.ShowsBalance)
        self.prices: protocols.HasLivePrices | None = find(protocols.HasLivePrices)
        self.catalogue: protocols.HasCatalogue | None = find(protocols.HasCatalogue)
        self.usage: protocols.HasUsageHistory | None = find(protocols.HasUsageHistory)
        self.jobs: protocols.HasJobs | None = find(protocols.HasJobs, jobs)
        self.intents: protocols.ReadsIntent | None = find(protocols.ReadsIntent)
        self.sessions: protocols.HasSessions | None = find(protocols.HasSessions)
        self.tokens: protocols.MintsTokens | None = find(protocols.MintsTokens)
        self.sockets: protocols.EndsSockets | None = find(protocols.EndsSockets)
        self.rewriting: protocols.RewritesRequests | None = find(protocols.RewritesRequests)
        # What an operation's own YAML describes is followed by that, whatever code the provider has.
        self._by_operation: dict[str, Abilities] = {}
        for name, operation in settings.operations.items():
            if operation.job or operation.session or operation.cost_field:
                described = copy(self)
                described.costs, described.jobs = generic, jobs
                if operation.session:
                    described.intents = described.sessions = sessions
                later = map(settings.operation_at, operation.later_routes().values())
                self._by_operation |= dict.fromkeys((name, *later), described)

    def of(self, operation: str) -> "Abilities":
        return self._by_operation.get(operation, self)
