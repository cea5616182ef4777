"""Faults that show only when a policy's parts are read together."""

import hashlib
import re
import ssl
from fnmatch import fnmatchcase
from typing import Any

from pydantic import SecretStr

from gateway.money import CALLS, USD
from gateway.policy.budget_checks import Faults, budget_faults, label_faults, pattern_faults, under, unit_faults
from gateway.policy.costs import Cost, is_free, overlay, row_for, rows
from gateway.policy.identity import Identity
from gateway.policy.operations import Operation
from gateway.policy.schema import Policy, Provider
from gateway.policy.source import scalars
from gateway.policy.suggestions import suggestion
from gateway.policy.values import parse_url, unit_in


def key_digest(key: SecretStr) -> str:
    text = key.get_secret_value()
    return text[7:].lower() if text.lower().startswith("sha256:") else hashlib.sha256(text.encode()).hexdigest()


def policy_faults(policy: Policy, tree: Any) -> Faults:
    for name, provider in policy.providers.items():
        yield from under(("providers", name), _provider_faults(name, provider))
        yield from under(("providers", name), _written_unit_faults(provider, (tree.get("providers") or {}).get(name)))
    yield from under(("teams",), _team_faults(policy))
    if policy.identity:
        yield from under(("identity",), _identity_faults(policy.identity, policy))
    for index, budget in enumerate(policy.budgets):
        yield from under(("budgets", index), budget_faults(budget, policy.providers))
        for pattern in budget.where.get("team", ()):
            if not any(fnmatchcase(name, pattern) or name == pattern for name in policy.teams):
                cause = f"`{pattern}` matches no team{suggestion(pattern, policy.teams)}"
                yield ("budgets", index, "where", "team"), cause


def _identity_faults(identity: Identity, policy: Policy) -> Faults:
    try:
        parse_url(identity.jwks_url or identity.issuer)
    except ValueError as error:
        yield ("issuer",), f"{error}; for an issuer that has no address, set `jwks_url`"
    if "/.well-known/" in identity.issuer:
        yield ("issuer",), "write the issuer as its tokens name it, without /.well-known/…"
    yield from _ca_file_faults(identity.ca_file)
    yield from under(("labels",), label_faults(identity.labels))
    for team in identity.roles.lead.keys() - policy.teams:
        yield ("roles", "lead", team), f"there is no team `{team}`{suggestion(team, policy.teams)}"


def _ca_file_faults(path: str | None) -> Faults:
    try:
        if path:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except (OSError, ValueError):
        yield ("ca_file",), "cannot read certificates from this file"


def _team_faults(policy: Policy) -> Faults:
    owners: dict[str, str] = {}
    heirs: dict[str, str] = {}
    checked: set[int] = set()  # Thousands of teams may alias the same budgets.
    for name, team in policy.teams.items():
        if not all(own and own.isprintable() and len(own) <= 100 for own in (name, *team.was)):
            yield (), "a team's name is 1 to 100 printable characters"
        for index, key in enumerate(team.keys):
            if not re.fullmatch(r"[0-9a-f]{64}", digest := key_digest(key)):
                yield (name, "keys", index), "a hashed key is sha256: and 64 hexadecimal digits"
            elif owners.setdefault(digest, name) != name:
                yield (name, "keys", index), f"this key is shared with team {owners[digest]}"
        for index, old in enumerate(team.was):
            if old in policy.teams:
                yield (name, "was", index), f"there is still a team called {old}"
            elif heirs.setdefault(old, name) != name:
                yield (name, "was", index), f"team {heirs[old]} was {old} too, and only one can have its spend"
        for index, budget in enumerate(team.budgets):
            if id(budget) not in checked:
                checked.add(id(budget))
                yield from under((name, "budgets", index), budget_faults(budget, policy.providers))
        yield from under((name, "labels"), label_faults(team.labels))
        yield from under((name, "deny"), pattern_faults(team.deny, policy.providers, priced=False))
        if team.max_cost and team.max_cost.unit == CALLS:
            yield (name, "max_cost"), "this is an amount of money, not of calls"
        elif team.max_cost and team.max_cost.unit:
            yield from under((name, "max_cost"), unit_faults(team.max_cost, policy.providers))


def _provider_faults(name: str, provider: Provider) -> Faults:
    if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,49}", name, re.ASCII):
        yield (), "a provider's name is part of its URL: use letters, digits, - and _"
    if provider.unit == CALLS:
        yield ("unit",), "`calls` is what call limits count; name the unit otherwise, such as `requests`"
    for index, variable in enumerate(provider.base_url_variables):
        if not re.fullmatch(r"[A-Za-z_]\w*(/[\w.-]+)*", variable, re.ASCII):
            yield ("base_url_variables", index), "name a variable, and any path that it ends in, like ACME_URL/v1"
    if not all(re.fullmatch(r"[\w.-]{1,50}", kind, re.ASCII) for kind in provider.resources):
        yield ("resources",), "a kind's name has only letters, digits, -, _ and ."
    if provider.uploads and not any(place.in_query for place in provider.credential):
        yield ("uploads",), 'an upload\'s address carries its token, so `credential` needs a parameter like "?key"'
    if bool(provider.balance.route) != bool(provider.balance.path):
        yield ("balance",), "`route` and `path` go together"
    if provider.balance.route and not provider.base_url:
        yield ("balance",), "reading a balance needs a `base_url`"
    yield from _ca_file_faults(provider.ca_file)
    for index, budget in enumerate(provider.budgets):
        yield from under(("budgets", index), budget_faults(budget, {name: provider}))
    yield from under(("operations",), _operation_faults(provider))


def _written_unit_faults(provider: Provider, written: Any) -> Faults:
    """An amount may be written with its unit, as in $0.04, if that is the unit that it is counted in."""
    for place, text in scalars(written):
        is_cost = place[0] == "operations" and place[2:3] == ("cost",)
        is_setting = place[-1] in ("by", "default", "unknown", "times", "used") and place[-2:-1] != ("prices",)
        is_amount = (is_cost and not is_setting) or place in (("keep",), ("balance", "low"), ("usd_per_unit",))
        expected = USD if place == ("usd_per_unit",) else provider.unit
        if is_amount and (unit := unit_in(text)) and unit != expected:
            hint = "" if place == ("usd_per_unit",) else f"; write it in {expected}, or set the provider's `unit`"
            yield place, f"this is in {unit}, but is counted in {expected}{hint}"


def _operation_faults(provider: Provider) -> Faults:
    profile_costs, own_costs = provider.cost_layers()
    known = [
        name
        for name, operation in provider.operations.items()
        if operation.route or operation.needs_price or name in profile_costs
    ]
    owners: dict[tuple[str, ...], str] = {}
    for name, operation in provider.operations.items():
        if name not in known:
            yield (name,), f"this matches no operation, and a new one needs a `route`{suggestion(name, known)}"
        if not name.isprintable():
            yield (), "an operation's name is printable text"
        for route in operation.route:
            if owners.setdefault(route.shape, name) != name:
                yield (name, "route"), f"{route} already belongs to {owners[route.shape]}"
        if operation.cache and not is_free(operation.cost):
            yield (name, "cache"), "only a free operation can be cached"
        elif operation.cache and not any(route.method in ("GET", "*") for route in operation.route):
            yield (name, "cache"), "only GET replies are cached, and this operation has none"
        yield from under((name,), _follow_up_faults(operation))
        if name in own_costs:
            yield from under((name, "cost"), _table_faults(overlay(profile_costs.get(name), own_costs[name])))


def _follow_up_faults(operation: Operation) -> Faults:
    prices = rows(operation.cost).values() if operation.cost else ()
    for key in ("job", "session", "cost_field"):
        if getattr(operation, key) and is_free(operation.cost):
            yield (key,), f"`{key}` needs a `cost`, which is what the gateway holds"
    if operation.job and (both := {*operation.job.done} & {*operation.job.failed}):
        yield ("job", "failed"), f"`{min(both)}` is under `done` too"
    if operation.job and not operation.job.done:
        yield ("job", "done"), "name at least one status"
    if session := operation.session:
        if operation.job:
            yield ("session",), "an operation starts a `job` or a `session`, not both"
        if any(price.per_minute is None for price in prices):
            yield ("cost",), "a session's cost is `per_minute`"
        if not bool(session.poll) == bool(session.status) == bool(session.done):
            yield ("session",), "`poll`, `status` and `done` go together"


def _table_faults(cost: Cost, *, nested: bool = False) -> Faults:
    if cost.by and cost.default and row_for(cost, cost.default) is None:
        yield ("default",), f"`{cost.default}` names no row{suggestion(cost.default, cost.prices)}"
    # An empty table that refuses is left for live prices to fill.
    if cost.by and not cost.prices and (nested or cost.unknown != "refuse"):
        yield (), "a table needs at least one row under `prices`"
    for row, inner in cost.prices.items():
        yield from under(("prices", row), _table_faults(inner, nested=True))
