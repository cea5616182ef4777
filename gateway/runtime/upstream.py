"""One provider as the policy sets it up, and a route at that provider."""

from msgspec import Struct

from gateway.money import ONE, USD
from gateway.policy.costs import field_names, is_free, rows
from gateway.policy.operations import Operation
from gateway.policy.routes import Router, plain_path
from gateway.policy.schema import Policy
from gateway.pricing.formats import TOKEN_FIELDS, USER_FIELDS
from gateway.pricing.reply_details import DETAIL_FIELDS
from gateway.providers import Abilities
from gateway.runtime.credentials import Credentials
from gateway.runtime.resources import Resources, RouteResources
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
        self.credentials = Credentials(settings.credential)
        self.secret_forms = self.credentials.forms_of(self.secret)
        self.router = Router({route: name for name, listed in settings.operations.items() for route in listed.route})
        costs = [cost for layer in settings.cost_layers() for cost in layer.values()]
        self.counts_tokens = settings.counts_tokens
        names = {*self.abilities.field_names, *TOKEN_FIELDS}.union(*map(field_names, costs))
        names |= {*USER_FIELDS} if self.counts_tokens else set()
        self.field_names = frozenset(name.casefold() for name in names)
        read = [operation.cost_field for operation in settings.operations.values()]
        read += [price.used for cost in costs for price in rows(cost).values()]
        read += [name for own in settings.operations.values() if own.job for name in (own.job.id, own.job.status)]
        self.resources = Resources(settings) if settings.isolate else None
        read += self.resources.reply_names if self.resources else ()
        self.reply_names = frozenset(
            name.casefold() for name in (*read, *(DETAIL_FIELDS if self.counts_tokens else ())) if name
        )

    def route(self, name: str, path: str, parts: tuple[tuple[str, str], ...] = ()) -> "Route":
        operation = self.settings.operations.get(name, _UNLISTED)
        # A session is followed even at no cost, since it counts towards `max_sessions` and belongs to a team.
        priced = not is_free(operation.cost) or (operation.cost is not None and name.startswith("session."))
        ids = tuple(value for _, value in parts)
        return Route(
            self, self.abilities.of(name), path, plain_path(path.split("/")), name, operation, parts, ids, priced
        )

    def usd_rate(self, unit: str) -> int:
        return ONE if unit == USD else (self.settings.usd_per_unit or 0) if unit == self.settings.unit else 0


class Route(Struct, frozen=True):
    """Where a request's method and path lead."""

    upstream: Upstream
    abilities: Abilities
    path: str  # As it is forwarded, without the provider's prefix.
    plain_path: str  # As the most lenient of servers would read it.
    name: str  # The operation's, or "" if the policy does not list the route.
    operation: Operation
    parts: tuple[tuple[str, str], ...]  # What stood for each {name}.
    ids: tuple[str, ...]  # The same, without the names.
    priced: bool
    others: tuple[str, ...] = ()  # The operations that other servers could take the path for.
    prefix: str = ""  # It is `/NAME` if the caller's path began with that.
    own_route: str = ""  # What follows /_gateway/.
    resources: RouteResources | None = None  # Set under `isolate`.
