"""The policy of `creditgate run`: one command's own total budget, over every provider that it may call."""

import os
from collections.abc import Mapping
from contextlib import suppress

from gateway.money import CALLS, ONE, TOKENS, USD, Quantity, divide_up, parse_quantity
from gateway.policy.budget_checks import budget_faults
from gateway.policy.loading import DEFAULT_PROVIDER, load_policy, profiles
from gateway.policy.schema import Budget, Policy, Provider
from gateway.policy.source import PolicyError
from gateway.policy.values import parse_base_url

WHOLE_URL = "/v1/runtime-tokens/request"  # bitHuman's LiveKit plugin wants this at the end of its variable.


def policy_for_run(
    id: str, budget: str, path: os.PathLike[str] | None, upstream: str | None, provider: str | None
) -> Policy:
    """With no file it has every shipped provider, and `provider` first."""
    policy = load_policy(path, upstream=upstream, provider=provider)
    for name in [name for name in (DEFAULT_PROVIDER, *profiles()) if name != "generic"] if not path else ():
        policy.providers.setdefault(name, load_policy(provider=name).providers[name])
    for settings in list(policy.providers.values())[bool(upstream) :] if not path else ():
        _follow_variables(settings, os.environ)
    try:
        policy.budgets = [*_budgets(parse_quantity(budget), policy.providers), *policy.budgets]
    except ValueError as error:
        raise PolicyError(f"--budget: {error}") from None
    policy.note_run(id)
    return policy


def _follow_variables(settings: Provider, environment: Mapping[str, str]) -> None:
    """A key that is meant for another address must not be sent to the provider's own."""
    for variable in settings.base_url_variables:
        name, slash, path = variable.partition("/")
        if address := environment.get(name, "").strip().rstrip("/"):
            base = address.removesuffix(slash + path).removesuffix(WHOLE_URL)
            with suppress(ValueError):
                if base != address or not path:
                    settings.base_url = parse_base_url(base)
                    return
            raise PolicyError(
                f"{name} is set to an address that the gateway cannot forward to, as it is not an http(s) URL"
                f"{f' that ends in /{path}' if path else ''}; unset it, or pass a --policy that names the providers"
            )


def _budgets(limit: Quantity, providers: dict[str, Provider]) -> list[Budget]:
    """An amount in a provider's unit limits the others through its price in USD. What has none gets nothing."""
    if limit.unit in (CALLS, TOKENS):
        for _, cause in budget_faults(budget := _total(limit), providers):
            raise ValueError(cause)
        return [budget]
    unit = limit.unit or next(iter(providers.values())).unit
    own = next((name for name, other in providers.items() if unit in (other.unit, other.subscription_unit)), None)
    if own is None and unit != USD:
        raise ValueError(f"no provider counts in {unit}")
    rate = ONE if unit == USD else (providers[own].usd_per_unit or 0) * (providers[own].unit == unit) if own else 0
    budgets = [_total(Quantity(limit.amount, unit))]
    if unit != USD and (rate or any(other.unit == USD for other in providers.values())):
        budgets.append(_total(Quantity(divide_up(limit.amount * rate, ONE), USD)))
    for name, other in providers.items():
        unpriced = {other.subscription_unit, None if other.unit == USD or other.usd_per_unit else other.unit}
        budgets += [_total(Quantity(0, their), name) for their in unpriced if their and their != unit]
    return budgets


def _total(limit: Quantity, provider: str | None = None) -> Budget:
    return Budget.model_construct(
        limit=limit, per="total", provider=provider, each=["run"], mode="enforce", alert_at=[]
    )
