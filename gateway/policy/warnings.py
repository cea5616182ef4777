"""What a policy is allowed to say, but may not mean. Each warning tells how it is read."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any
from urllib.parse import urlsplit

from gateway.labels import SET_BY_GATEWAY
from gateway.money import CALLS, TOKENS
from gateway.policy.budget_checks import covers
from gateway.policy.costs import Cost, is_free, rows
from gateway.policy.durations import duration_warning
from gateway.policy.routes import Router
from gateway.policy.schema import Budget, Policy, Provider, Tokens
from gateway.policy.source import Place, scalars

Warnings = Iterator[tuple[Place, str]]

# Below a provider or a team. Every operation's `cache` is one too.
_DURATIONS = {
    *(("balance", name) for name in ("ttl", "lag", "max_stale", "every")),
    ("retry", "deadline"),
    ("timeout",),
    ("sessions", "fund_ahead"),
    ("sessions", "check_every"),
    ("jobs", "check_every"),
    ("tokens", "wait"),
    ("max_session_length",),
}


def warnings(policy: Policy, tree: Any) -> Warnings:
    if policy.teams and all(provider.base_url and not provider.secret for provider in policy.providers.values()):
        yield ("teams",), "no provider has a `secret`, so team keys and budgets are not in use"
    for name, provider in policy.providers.items():
        for text in (*_address_warnings(name, provider), *_budget_warnings(name, provider, policy)):
            yield ("providers", name), text
        if provider.isolate and policy.teams and provider.base_url and not provider.secret:
            yield (
                ("providers", name, "isolate"),
                "callers bring their own secret here, so there are no teams to isolate",
            )
        for text in _isolation_warnings(provider) if provider.isolate and provider.profile == "generic" else ():
            yield ("providers", name, "isolate"), text
        shipped, own = provider.cost_layers()
        for operation, cost in own.items():
            if text := _output_warning(cost, provider.tokens):
                yield ("providers", name, "operations", operation, "cost"), text
        for operation in own.keys() & shipped.keys():
            for row, text in _row_warnings(own[operation], shipped[operation]):
                yield ("providers", name, "operations", operation, "cost", "prices", row), text
    yield from _label_warnings(policy)
    address = urlsplit(policy.identity.jwks_url or policy.identity.issuer) if policy.identity else None
    if address and address.scheme == "http" and address.hostname not in ("localhost", "127.0.0.1", "::1"):
        yield ("identity",), "its keys are fetched over plain HTTP, so whoever is in between can sign in as anyone"
    for place, text in scalars(tree):
        is_cache = (place[2:3], place[4:]) == (("operations",), ("cache",))
        is_duration = is_cache or place[2:] in _DURATIONS
        if is_duration and (warning := duration_warning(text)):
            yield place, warning


def _label_warnings(policy: Policy) -> Warnings:
    known = {*SET_BY_GATEWAY, "user", "run"}.union(*(team.labels for team in policy.teams.values()))
    known |= policy.identity.labels.keys() if policy.identity else set()
    owners: list[tuple[Place, list[Budget]]] = [((), policy.budgets)]
    owners += [(("providers", name), own.budgets) for name, own in policy.providers.items()]
    owners += [(("teams", name), own.budgets) for name, own in policy.teams.items()]
    for place, budgets in owners:
        for index, budget in enumerate(budgets):
            for name in (*budget.where, *budget.each):
                if name not in known and (close := get_close_matches(name, known, 1, 0.75)):
                    text = f"only callers and keys can set the label `{name}`; did you mean `{close[0]}`?"
                    yield (*place, "budgets", index), text


def _isolation_warnings(provider: Provider) -> Iterator[str]:
    """A route that is mistyped under `resources` would guard nothing."""
    operations, kinds = provider.operations, provider.resources
    if not (kinds or any(own.job or own.session for own in operations.values())):
        yield "this provider has no `resources`, so there is nothing to keep apart"
    for kind, spec in kinds.items():
        if not (spec.routes or spec.fields or spec.list):
            yield f"the kind `{kind}` has no `routes`, `fields` or `list`, so nothing guards it"
    guarded = Router({route: "" for spec in kinds.values() for route in spec.routes})
    later = {route.shape for own in operations.values() for route in own.later_routes().values()}
    for name, operation in operations.items() if kinds else ():
        for route in (route for route in operation.route if "id" in route.parts and route.shape not in later):
            segments = [part.replace("{}", "x") for part in route.shape[1:]]
            if not (operation.deny or operation.account_wide or guarded.match(route.method, segments)):
                yield f"{name} has an {{id}} in {route}, but no kind's `routes` cover it, so every team can use any"


def _address_warnings(name: str, provider: Provider) -> Iterator[str]:
    if not provider.base_url:
        yield f"provider {name} has no `base_url`, so it can guard an app through the middleware but cannot be served"
        return
    paths = [route.path for operation in provider.operations.values() for route in operation.route]
    paths += [provider.balance.route.path] if provider.balance.route else []
    base = urlsplit(provider.base_url).path.rstrip("/")
    # A route may repeat all of the base URL's path or only its end.
    endings = [base[at:] for at, character in enumerate(base) if character == "/"]
    for path in paths:
        if ending := next((ending for ending in endings if f"{path}/".lower().startswith(f"{ending.lower()}/")), ""):
            yield (
                f"`base_url` ends in {ending}, which the route {path} repeats. A route is read as what follows the "
                f"base URL, so this one stands for {base}{path} at the provider; take {ending} out of one of them"
            )
            break
    if path := next((path for path in paths if path.startswith(f"/{name}/")), ""):
        yield f"the route {path} starts with the provider's name, so callers reach it only at /{name}{path}"


def _output_warning(cost: Cost, settings: Tokens) -> str:
    rates = {row: price.per_million_tokens for row, price in rows(cost).items()}
    if (row := next((row for row, own in rates.items() if own and own.output and not own.max_output), None)) is None:
        return ""
    result = f"may be cut off at {settings.default_output:,} tokens"
    if settings.limit_output == "never":
        result = "is held at the model's `context`, or else at a million tokens"
    return f"{f'`{row}`' if row else 'this price'} has no `max_output`, so a request with no output limit {result}"


def _row_warnings(own: Cost, shipped: Cost) -> Iterator[tuple[str, str]]:
    for row in own.prices:
        # A new model differs from a known one in its numbers, and a misspelling does not.
        alike = [known for known in shipped.prices if re.sub(r"\D", "", known) == re.sub(r"\D", "", row)]
        if row not in shipped.prices and (close := get_close_matches(row.lower(), alike, 1, 0.85)):
            yield row, f"this adds a row beside `{close[0]}`, whose price stays as it is"


def _budget_warnings(name: str, provider: Provider, policy: Policy) -> Iterator[str]:
    owners = {f"provider {name}": provider.budgets, "all teams": policy.budgets} | {
        f"team {team}": own.budgets for team, own in policy.teams.items()
    }
    is_priced = not all(is_free(operation.cost) for operation in provider.operations.values())
    secret = provider.secret.get_secret_value() if provider.secret else ""
    unit = provider.subscription_unit if secret.startswith(tuple(provider.subscription_keys)) else None
    never_used = provider.subscription_unit if secret and not unit else None
    for whose, budgets in owners.items():
        over_it = [budget for budget in budgets if budget.provider in (None, name)]
        if over_it and not is_priced:
            yield f"no operation has a `cost`, so every call here is free and the budgets of {whose} count none of them"
            return
        if never_used and any(budget.limit.unit == never_used for budget in over_it):
            yield f"the secret is not a subscription's, so the {never_used} budget of {whose} counts none of its calls"
            return
        if unit and (text := _subscription_warning([b for b in over_it if covers(b, provider)], provider, unit, whose)):
            yield text
            return


def _subscription_warning(budgets: list[Budget], provider: Provider, unit: str, whose: str) -> str:
    units = {budget.limit.unit for budget in budgets} - {CALLS, TOKENS}
    if None in units:
        return (
            f"the secret is a subscription's, so a budget of {whose} that names no unit allows that much {unit} and "
            f"that much {provider.unit} besides; name its unit"
        )
    if units and unit not in units:
        return (
            f"the secret is a subscription's, which pays in {unit}. That has no price in USD, so the USD budget of "
            f"{whose} counts only what falls back on credits; add a budget in {unit}"
        )
    return ""
