"""A policy in the form that requests are checked against."""

from fnmatch import fnmatchcase
from functools import lru_cache

from gateway import labels
from gateway.ledger.budgets import Limits
from gateway.ledger.records import Limit, PublishedBudgets, ScopeKind
from gateway.policy.checks import key_digest
from gateway.policy.schema import Budget, Policy, Team
from gateway.runtime.upstream import Route, Upstream

_NO_TEAM = Team()


class CompiledPolicy:
    def __init__(self, policy: Policy) -> None:
        self.settings = policy
        self.upstreams = {name: Upstream(name, policy) for name in policy.providers}
        self.first = next(iter(self.upstreams.values()))
        self.teams_by_key = {key_digest(key): name for name, team in policy.teams.items() for key in team.keys}
        self.renamed = {old: name for name, team in policy.teams.items() for old in team.was}
        self.run_labels = {"run": policy.run} if policy.run else {}
        self.sets_labels = bool(policy.run) or any(team.labels for team in policy.teams.values())
        self.first_names = {name: team.was[0] for name, team in policy.teams.items() if team.was}
        self.counts_requests = any("request" in (*own.where, *own.each) for own in policy.all_budgets())
        self._shared_limits = [as_limit("shared", "all", budget, policy.timezone) for budget in policy.budgets]
        self.matched: dict[tuple[str, bytes], Route] = {}  # Recent requests, by method and path.
        self.limits = lru_cache(maxsize=32768)(self._limits)

    def team(self, name: str) -> Team:
        return self.settings.teams.get(self.renamed.get(name, name), _NO_TEAM)

    def todays_name(self, team: str) -> str:
        return self.renamed.get(team, team)

    def denies(self, team: str, operation: str) -> bool:
        patterns = self.team(team).deny
        return bool(patterns) and any(fnmatchcase(operation, pattern) for pattern in patterns)

    def _limits(self, provider: str, team_name: str, key_limits: tuple[Limit, ...]) -> Limits:
        settings, team = self.upstreams[provider].settings, self.team(team_name)
        limits = (
            *key_limits,
            *self.team_limits(self.todays_name(team_name)),
            *self.provider_limits(provider),
            *self._shared_limits,
        )
        return Limits(
            budgets=tuple(limit for limit in limits if limit.provider in (None, provider)),
            keep=settings.keep,
            max_cost=team.max_cost,
            team_sessions=team.max_sessions,
            provider_sessions=settings.max_sessions,
            session_length=team.max_session_length,
            shadow=(team.mode or self.settings.mode) == "shadow",
            goes_by_model=any("model" in limit.label_names for limit in limits),
        )

    def team_limits(self, name: str) -> list[Limit]:
        return [as_limit("team", name, budget, self.settings.timezone) for budget in self.team(name).budgets]

    def provider_limits(self, name: str) -> list[Limit]:
        return [
            as_limit("provider", name, budget, self.settings.timezone)
            for budget in self.upstreams[name].settings.budgets
        ]

    def published(self) -> PublishedBudgets:
        limits = [*self._shared_limits, *(limit for name in self.upstreams for limit in self.provider_limits(name))]
        limits += [limit for name in self.settings.teams for limit in self.team_limits(name)]
        units = {name: upstream.settings.unit for name, upstream in self.upstreams.items()}
        rates = {name: upstream.usd_rate(upstream.settings.unit) for name, upstream in self.upstreams.items()}
        teams = self.settings.teams
        return PublishedBudgets(
            id="policy",
            units=units,
            usd_rates=rates,
            teams=list(teams),
            limits=limits,
            timezone=self.settings.timezone,
            renamed=self.renamed,
            team_labels={name: labels.encode(team.labels) for name, team in teams.items() if team.labels},
            resources={
                name: {kind: spec.prefix for kind, spec in upstream.resources.kinds.items()}
                for name, upstream in self.upstreams.items()
                if upstream.resources
            },
            shadow_teams=[name for name, team in teams.items() if (team.mode or self.settings.mode) == "shadow"],
        )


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
        budget.rolling,
        tuple(
            (label, tuple(sorted(own.lower() if label == "model" else own for own in patterns)))
            for label, patterns in sorted(budget.where.items())
        ),
        tuple(sorted({*budget.each})),
        budget.mode or "",
        tuple(sorted({*budget.alert_at})),
    )
