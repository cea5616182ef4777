"""A policy in the form that requests are checked against."""

from fnmatch import fnmatchcase
from functools import lru_cache

from msgspec import Struct, structs

from gateway.ledger.admission import Terms
from gateway.ledger.records import Limit, Outline, ScopeKind
from gateway.money import ONE, USD
from gateway.policy.checks import key_digest
from gateway.policy.pricing import field_names, is_free, rows
from gateway.policy.routes import Match, Router, normalise, plain_path, readings, with_real_slashes
from gateway.policy.schema import Budget, Operation, Policy, Team
from gateway.policy.tokens import TOKEN_FIELDS
from gateway.providers import adapter_for
from gateway.refusal import Refusal

_UNLISTED = Operation()
_NO_TEAM = Team()


class Site:
    """One provider, as the policy sets it up."""

    def __init__(self, name: str, policy: Policy) -> None:
        settings, has_teams = policy.providers[name], bool(policy.teams)
        self.name = name
        self.reserved_names = {*policy.providers, "_gateway"}  # as a path's first segment
        self.settings = settings
        self.adapter = adapter_for(settings)
        self.secret = settings.secret.get_secret_value() if settings.secret else ""
        # With no base URL it is the user's own app, which has no secret to stand in for.
        self.wants_keys = bool(self.secret) or (has_teams and not settings.base_url)
        self.credential_headers = {header.encode(): scheme.encode() for header, scheme in settings.credential}
        self.router = Router({route: name for name, listed in settings.operations.items() for route in listed.route})
        costs = [cost for layer in settings.cost_layers() for cost in layer.values()]
        # A table that the profile leaves empty is filled with live prices, which are by the token.
        self.counts_tokens = any(
            (cost.by and not cost.prices) or any(row.per_million_tokens for row in rows(cost).values())
            for cost in costs
        )
        names = {*self.adapter.field_names, *TOKEN_FIELDS}.union(*map(field_names, costs))
        self.field_names = frozenset(name.casefold() for name in names)

    def place(self, name: str, path: str, ids: tuple[str, ...]) -> "Place":
        operation = self.settings.operations.get(name, _UNLISTED)
        # A session is followed even at no cost, since it takes a seat and belongs to a team.
        priced = not is_free(operation.cost) or (operation.cost is not None and name.startswith("session."))
        return Place(self, path, name, operation, ids, priced, plain_path=plain_path(path.split("/")))

    def match(self, method: str, segments: list[str], path: str) -> "Place":
        """Where servers could read a path in several ways, the dearest reading counts and all must be allowed."""
        found: dict[str, Match | None] = {}
        for reading in readings(segments):
            lenient, exact = self.router.match(method, reading), self.router.match(method, reading, exact=True)
            for match in (lenient, exact or lenient):
                found.setdefault(match[0] if match else "", match)
        places = [self.place(name, path, match[1] if match else ()) for name, match in found.items()]
        place = _dearest([place for place in places if place.priced]) or max(places, key=lambda place: bool(place.name))
        return structs.replace(
            place, others=tuple(name for name in found if name != place.name and (name or not place.priced))
        )

    def usd_rate(self, unit: str) -> int:
        return ONE if unit == USD else (self.settings.usd_per_unit or 0) if unit == self.settings.unit else 0


class Place(Struct, frozen=True):
    """Where a request's method and path lead."""

    site: Site
    path: str  # normalised, without the provider's prefix
    name: str  # of the operation; "" if the policy does not list the route
    operation: Operation
    ids: tuple[str, ...]
    priced: bool
    own_route: str = ""  # what follows /_gateway/
    plain_path: str = ""
    others: tuple[str, ...] = ()  # the operations that other servers could take the path for
    prefix: str = ""  # `/NAME`, if the caller's path began with it


def _dearest(places: list[Place]) -> Place | None:
    def prices(place: Place) -> list[tuple[int, ...]]:
        found: list[tuple[int, ...]] = []
        for row in rows(place.operation.cost).values() if place.operation.cost else ():
            rates = row.per_million_tokens
            found.append(
                (row.per_call or 0, row.per_minute or 0, rates.input if rates else 0, rates.output if rates else 0)
            )
        return found

    def costs_at_least(place: Place, other: Place) -> bool:
        pairs = [(own, theirs) for own in prices(place) for theirs in prices(other)]
        return place is other or (bool(pairs) and all(a >= b for pair in pairs for a, b in zip(*pair, strict=True)))

    dearest = next((place for place in places if all(costs_at_least(place, other) for other in places)), None)
    if places and dearest is None:
        raise Refusal("bad_request", f"Servers read this path as either {places[0].name} or {places[1].name}.")
    return dearest


class Rules:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.sites = {name: Site(name, policy) for name in policy.providers}
        self.first = next(iter(self.sites.values()))
        self.teams_by_key = {key_digest(key): name for name, team in policy.teams.items() for key in team.keys}
        self.locate = lru_cache(maxsize=2048)(self._locate)
        self.terms = lru_cache(maxsize=32768)(self._terms)

    def _locate(self, method: str, raw_path: bytes) -> Place:
        segments = normalise(raw_path)
        if (
            segments
            and (first := readings(segments[:1])[0]) != segments[:1]
            and {*first[:1]} & self.first.reserved_names
        ):
            segments = with_real_slashes(raw_path)  # The gateway's own part of a path is never data.
        site, prefix = self.first, ""
        # The user's own app is served at / alone, as its paths may begin with its name.
        if segments and segments[0] in self.sites and (segments[0] != site.name or site.settings.base_url):
            site, prefix = self.sites[segments[0]], f"/{segments.pop(0)}"
        path = "/" + "/".join(segments)
        if segments[:1] == ["_gateway"]:
            return Place(site, path, "", _UNLISTED, (), False, "/".join(segments[1:]) or "/")
        place = site.match(method, segments, path)
        # Some APIs insist on a final slash. It is kept unless the policy spells the route without one.
        routes = place.operation.route
        slash = segments and raw_path.endswith(b"/") and all(route.path.endswith(("/", "**")) for route in routes)
        return structs.replace(place, path=path + "/" if slash else path, prefix=prefix)

    def team(self, name: str) -> Team:
        return self.policy.teams.get(name, _NO_TEAM)

    def denies(self, team: str, operation: str) -> bool:
        patterns = self.team(team).deny
        return bool(patterns) and any(fnmatchcase(operation, pattern) for pattern in patterns)

    def _terms(self, provider: str, team_name: str, key_limits: tuple[Limit, ...]) -> Terms:
        settings, team = self.sites[provider].settings, self.team(team_name)
        limits = (*key_limits, *self.team_limits(team_name), *self.provider_limits(provider))
        return Terms(
            limits=tuple(limit for limit in limits if limit.provider in (None, provider)),
            keep=settings.keep,
            max_cost=team.max_cost,
            team_sessions=team.max_sessions,
            provider_sessions=settings.max_sessions,
            session_length=team.max_session_length,
            shadow=(team.mode or self.policy.mode) == "shadow",
        )

    def team_limits(self, name: str) -> list[Limit]:
        return [as_limit("team", name, budget, self.policy.timezone) for budget in self.team(name).budgets]

    def provider_limits(self, name: str) -> list[Limit]:
        return [
            as_limit("provider", name, budget, self.policy.timezone) for budget in self.sites[name].settings.budgets
        ]

    def outline(self) -> Outline:
        limits = [limit for name in self.sites for limit in self.provider_limits(name)]
        limits += [limit for name in self.policy.teams for limit in self.team_limits(name)]
        units = {name: site.settings.unit for name, site in self.sites.items()}
        rates = {name: site.usd_rate(site.settings.unit) for name, site in self.sites.items()}
        teams, timezone = list(self.policy.teams), self.policy.timezone
        return Outline(id="policy", units=units, usd_rates=rates, teams=teams, limits=limits, timezone=timezone)


def as_limit(scope: ScopeKind, name: str, budget: Budget, timezone: str) -> Limit:
    return Limit(
        scope,
        name,
        budget.limit.amount,
        budget.per,
        budget.limit.unit,
        budget.timezone or timezone,
        budget.billing_day,
        budget.provider,
        tuple(sorted(budget.operations)),
    )
