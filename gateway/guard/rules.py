"""A policy in the form that requests are checked against."""

from fnmatch import fnmatchcase
from functools import lru_cache

from msgspec import Struct

from gateway.ledger.admission import Terms
from gateway.ledger.records import Limit, Outline, ScopeKind
from gateway.money import ONE, USD
from gateway.policy.checks import key_digest
from gateway.policy.pricing import is_free
from gateway.policy.routes import Router, join, normalise
from gateway.policy.schema import Budget, Operation, Policy, Provider, Team
from gateway.providers import adapter_for

_UNLISTED = Operation()
_NO_TEAM = Team()


class Site:
    """One provider, as the policy sets it up."""

    def __init__(self, name: str, settings: Provider, *, has_teams: bool) -> None:
        self.name = name
        self.settings = settings
        self.adapter = adapter_for(settings)
        self.secret = settings.secret.get_secret_value() if settings.secret else ""
        # With no base URL it is the user's own app, which has no secret to stand in for.
        self.wants_keys = bool(self.secret) or (has_teams and not settings.base_url)
        self.credential_headers = {header.encode(): scheme.encode() for header, scheme in settings.credential}
        self.router = Router({route: name for name, listed in settings.operations.items() for route in listed.route})

    def place(self, name: str, path: str, ids: tuple[str, ...]) -> "Place":
        operation = self.settings.operations.get(name, _UNLISTED)
        # A session is followed even at no cost, since it takes a seat and belongs to a team.
        priced = not is_free(operation.cost) or (operation.cost is not None and name.startswith("session."))
        return Place(self, path, name, operation, ids, priced)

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


class Rules:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.sites = {
            name: Site(name, settings, has_teams=bool(policy.teams)) for name, settings in policy.providers.items()
        }
        self.first = next(iter(self.sites.values()))
        self.teams_by_key = {key_digest(key): name for name, team in policy.teams.items() for key in team.keys}
        self.locate = lru_cache(maxsize=2048)(self._locate)
        self.terms = lru_cache(maxsize=32768)(self._terms)

    def _locate(self, method: str, raw_path: bytes) -> Place:
        segments = normalise(raw_path)
        site = self.first
        # The user's own app is served at / alone, as its paths may begin with its name.
        if segments and segments[0] in self.sites and (segments[0] != site.name or site.settings.base_url):
            site = self.sites[segments.pop(0)]
        if segments[:1] == ["_gateway"]:
            return Place(site, join(segments), "", _UNLISTED, (), False, "/".join(segments[1:]) or "/")
        name, ids = site.router.match(method, segments) or ("", ())
        routes = site.settings.operations.get(name, _UNLISTED).route
        # Some APIs insist on a final slash. It is kept unless the policy spells the route without one.
        slash = segments and raw_path.endswith(b"/") and all(route.path.endswith(("/", "**")) for route in routes)
        return site.place(name, join(segments) + ("/" if slash else ""), ids)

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
