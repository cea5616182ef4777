"""One provider as the policy sets it up, and a route at that provider."""

from msgspec import Struct

from gateway.money import ONE, USD
from gateway.policy.costs import field_names, is_free, rows
from gateway.policy.routes import Router, plain_path
from gateway.policy.schema import Operation, Policy
from gateway.pricing.tokens import TOKEN_FIELDS
from gateway.providers import Abilities
from gateway.refusal import Refusal
from gateway.transport.headers import Headers
from gateway.transport.interface import Destination

_UNLISTED = Operation()


class Upstream:
    def __init__(self, name: str, policy: Policy) -> None:
        self.name = name
        self.settings = settings = policy.providers[name]
        self.abilities = Abilities(settings)
        self.destination = Destination(settings.base_url or "", settings.ca_file, settings.timeout)
        self.reserved_names = {*policy.providers, "_gateway"}  # These are special as a path's first segment.
        self.secret = settings.secret.get_secret_value() if settings.secret else ""
        # With no base URL it is the user's own app, which has no secret for a key to stand in for.
        self.wants_keys = bool(self.secret) or (bool(policy.teams) and not settings.base_url)
        self.credential_headers = {header.encode(): scheme.encode() for header, scheme in settings.credential}
        self.router = Router({route: name for name, listed in settings.operations.items() for route in listed.route})
        costs = [cost for layer in settings.cost_layers() for cost in layer.values()]
        # A table that the profile leaves empty is filled with live prices, which are by the token.
        self.counts_tokens = any(
            (cost.by and not cost.prices) or any(row.per_million_tokens for row in rows(cost).values())
            for cost in costs
        )
        names = {*self.abilities.field_names, *TOKEN_FIELDS}.union(*map(field_names, costs))
        self.field_names = frozenset(name.casefold() for name in names)

    def route(self, name: str, path: str, ids: tuple[str, ...] = ()) -> "Route":
        operation = self.settings.operations.get(name, _UNLISTED)
        # A session is followed even at no cost, since it counts towards `max_sessions` and belongs to a team.
        priced = not is_free(operation.cost) or (operation.cost is not None and name.startswith("session."))
        return Route(self, path, plain_path(path.split("/")), name, operation, ids, priced)

    def credential_in(self, headers: Headers) -> bytes:
        found: dict[bytes, bytes] = {}
        for name, value in headers:
            scheme = self.credential_headers.get(name)
            if scheme is None:
                continue
            if scheme and value[: len(scheme) + 1].lower() == scheme.lower() + b" ":
                value = value[len(scheme) + 1 :]
            if found.setdefault(name, value.strip()) != value.strip():
                raise Refusal("bad_key", f"The request has two different {name.decode()} headers.")
        for name in self.credential_headers:
            if found.get(name):
                return found[name]
        return b""

    def usd_rate(self, unit: str) -> int:
        return ONE if unit == USD else (self.settings.usd_per_unit or 0) if unit == self.settings.unit else 0


class Route(Struct, frozen=True):
    """Where a request's method and path lead."""

    upstream: Upstream
    path: str  # As it is forwarded, without the provider's prefix.
    plain_path: str  # As the most lenient of servers would read it.
    name: str  # The operation's, or "" if the policy does not list the route.
    operation: Operation
    ids: tuple[str, ...]
    priced: bool
    others: tuple[str, ...] = ()  # The operations that other servers could take the path for.
    prefix: str = ""  # It is `/NAME` if the caller's path began with that.
    own_route: str = ""  # What follows /_gateway/.
