"""From a file and flags to a checked `Policy`."""

import hashlib
import json
import os
import re
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from gateway.policy.budget_checks import budget_faults
from gateway.policy.checks import policy_faults
from gateway.policy.schema import Budget, BudgetOrText, Origin, Policy, Provider
from gateway.policy.section import Section
from gateway.policy.source import PolicyError, Source
from gateway.policy.suggestions import suggestion
from gateway.policy.values import Validation, parse_base_url
from gateway.policy.warnings import warnings

S = TypeVar("S", bound=Section)

_PACKAGE = Path(__file__).parent.parent
# Inside the package in a wheel, beside it in a checkout.
SHIPPED = next(path for path in (_PACKAGE / "policies", _PACKAGE.parent / "policies") if path.is_dir())
DEFAULT_PROVIDER = "bithuman"
_MOST_FAULTS = 20
_BUDGET: TypeAdapter[Budget] = TypeAdapter(BudgetOrText)


def load_policy(
    path: str | os.PathLike[str] | None = None,
    *,
    upstream: str | None = None,
    budget: str | None = None,
    provider: str | None = None,
) -> Policy:
    """Read a policy, or raise `PolicyError`. With no path, guard one provider for callers who bring their own secret.

    That provider is bitHuman, unless `provider` names another profile.
    `upstream` replaces the first provider's base URL. `budget`, such as "1000/day", is added to every provider.
    """
    source = Source(Path(path or "default policy"), {"version": "1"})
    if provider:
        source.tree["providers"] = {_chosen_profile(provider, path): {}}
    try:
        policy = _checked(source.read() if path else source)
        _apply_flags(policy, upstream, budget)
    except PolicyError as error:
        error.stamps = source.stamps
        raise
    origin = Origin(path=source.path, upstream=upstream, budget=budget, stamps=source.stamps) if path else None
    found = [source.fault(place, text) for place, text in islice(warnings(policy, source.tree), _MOST_FAULTS)]
    digest = hashlib.sha256(json.dumps([source.tree, upstream, budget]).encode()).hexdigest()[:12]
    policy.note_loading(origin, found, digest)
    return policy


def _chosen_profile(name: str, path: object) -> str:
    shipped = [profile for profile in profiles() if profile != "generic"]
    if path:
        raise PolicyError("--provider: this is for running without a policy; list the provider in the policy instead")
    if name.lower() not in shipped:
        raise PolicyError(f"--provider: expected one of {', '.join(shipped)}{suggestion(name, shipped)}")
    return name.lower()


def _checked(source: Source) -> Policy:
    policy = _validate(Policy, source)
    policy.providers = {
        name: _with_profile(name, own, source)
        for name, own in (policy.providers or {DEFAULT_PROVIDER: Provider()}).items()
    }
    for section in (*policy.providers.values(), policy.identity):
        if section and section.ca_file:
            section.ca_file = str(source.path.parent / os.path.expanduser(section.ca_file))
    if faults := [
        source.fault(place, cause) for place, cause in islice(policy_faults(policy, source.tree), _MOST_FAULTS)
    ]:
        raise PolicyError(*faults)
    return policy


def _apply_flags(policy: Policy, upstream: str | None, budget: str | None) -> None:
    if upstream:
        try:
            next(iter(policy.providers.values())).base_url = parse_base_url(upstream)
        except ValueError as error:
            raise PolicyError(f"--upstream: {error}") from None
    if budget:
        _add_budget(policy, budget)


def parse_budget(text: str, default_period: str | None = None) -> Budget:
    """Read `1000/day` or `40 USD/week`."""
    has_period = "/" in text or " per " in text.lower()
    try:
        return _BUDGET.validate_python(text if has_period or not default_period else f"{text}/{default_period}")
    except ValidationError as error:
        raise ValueError(_cause(error.errors()[0])) from None


def _add_budget(policy: Policy, text: str) -> None:
    try:
        budget = parse_budget(text)
    except ValueError as error:
        raise PolicyError(f"--budget: {error}") from None
    for name, provider in policy.providers.items():
        for _, cause in budget_faults(budget, {name: provider}):
            raise PolicyError(f"--budget: {cause}")
        provider.budgets = [*provider.budgets, budget]


@cache
def profiles() -> dict[str, Path]:
    return {path.stem: path for path in sorted((SHIPPED / "providers").glob("*.yaml"))}


@cache
def _profile(name: str) -> Provider:
    return _validate(Provider, Source(profiles()[name]).read())


def _with_profile(name: str, own: Provider, source: Source) -> Provider:
    profile = (own.profile or name).lower()
    if profile not in profiles():
        hint = suggestion(profile, profiles()) or f"; set `profile` to one of {', '.join(profiles())}"
        raise PolicyError(source.fault(("providers", name, "profile"), f"there is no profile `{profile}`{hint}"))
    provider = own.over(_profile(profile))
    provider.profile = profile
    return provider


def _validate(model: type[S], source: Source) -> S:
    if not isinstance(source.tree, dict):
        raise PolicyError(source.fault((), "a policy is a mapping that starts with `version: 1`"))
    try:
        return model.model_validate(source.tree, context=Validation())
    except ValidationError as error:
        # A misspelt key also leaves a required one missing; the misspelling is the cause.
        details = sorted(error.errors(), key=lambda detail: detail["type"] == "missing")
        raise PolicyError(*(_fault(source, detail) for detail in details[:_MOST_FAULTS])) from None


def _fault(source: Source, detail: ErrorDetails) -> str:
    place = detail["loc"]
    if detail["type"] == "extra_forbidden" and detail["input"] is None and not re.fullmatch(r"[a-z_]+", str(place[-1])):
        # As in {secret:abc} or {keys: abc, def}. What YAML took for a key may be a secret.
        cause = "a word here has no value; put a space after each colon, and [ ] around a list"
        return source.fault(place, cause, shown=place[:-1])
    return source.fault(place, _cause(detail))


def _cause(detail: ErrorDetails) -> str:
    match detail["type"]:
        case "extra_forbidden":
            return _unknown_key(detail["loc"])
        case "missing":
            return "this key is required"
        case "value_error":
            return str(detail["ctx"]["error"])
        case "model_type" | "dict_type":
            return "expected keys and values here"
        case "bool_parsing" | "bool_type":
            return "expected true or false"
    return detail["msg"]


def _unknown_key(place: tuple[Any, ...]) -> str:
    key = str(place[-1])
    section: type[Section] = Policy
    is_name = False  # of a provider, team or operation, which may be spelt like a key
    for part in place[:-1]:
        if is_name or isinstance(part, int):
            is_name = False
        elif part in section.model_fields:
            annotation = section.model_fields[part].annotation
            section, is_name = _section_in(annotation) or section, get_origin(annotation) is dict
    homes = [
        other.__name__.lower().removesuffix("spec") for other in Section.__subclasses__() if key in other.model_fields
    ]
    hint = suggestion(key, section.model_fields) or (f"; it belongs to a {homes[0]} section" if homes else "")
    return f"unknown key `{key}`{hint or '; expected one of ' + ', '.join(section.model_fields)}"


def _section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def require_base_urls(policy: Policy) -> None:
    """A proxy needs somewhere to forward to; the middleware does not."""
    for name, provider in policy.providers.items():
        if not provider.base_url:
            file = policy.origin.path if policy.origin else "policy"
            raise PolicyError(f"{file}: providers.{name}: `base_url` is required to serve this provider")
