"""The shape of a policy file. A shipped profile is one `Provider`."""

import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from gateway.policy.files import Stamps
from gateway.policy.routes import RoutePattern, Router
from gateway.policy.values import (
    Amount,
    BaseUrl,
    Count,
    Duration,
    Header,
    Interval,
    Money,
    Named,
    Period,
    Price,
    RouteText,
    Secret,
    SecretUrl,
    Some,
    Text,
    Unit,
    Validation,
    Zone,
    choice,
)

S = TypeVar("S", bound="Section")

_MOST_UNKNOWN_KEYS = 20

Mode = Annotated[Literal["enforce", "shadow"], choice("enforce", "shadow")]
RefuseOrForward = Annotated[Literal["refuse", "forward"], choice("refuse", "forward")]
Unlisted = Annotated[Literal["refuse", "refuse_all", "forward"], choice("refuse", "refuse_all", "forward")]
StopOrAlert = Annotated[Literal["stop", "alert"], choice("stop", "alert")]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)

    @field_validator("*", mode="before")
    @classmethod
    def _no_blanks(cls, given: Any, info: ValidationInfo) -> Any:
        # `secret:` with nothing after it must not quietly mean "no secret".
        if given is None and cls.model_fields[info.field_name or ""].default not in ([], {}):
            raise ValueError("this has no value")
        return given

    @model_validator(mode="wrap")
    @classmethod
    def _once(cls, given: Any, read: Callable[[Any], Any], info: ValidationInfo) -> Any:
        """Read an aliased mapping only once, and only the first few of its unknown keys."""
        validation: Validation | None = info.context
        if validation is None:
            return read(given)
        if (name := (cls, id(given))) not in validation.sections:
            validation.sections[name] = given, validation.validate(read, cls._trimmed(given))
        return validation.sections[name][1]

    @classmethod
    def _trimmed(cls, given: Any) -> Any:
        if not isinstance(given, dict) or len(given) <= _MOST_UNKNOWN_KEYS:
            return given
        unknown = [key for key in given if key not in cls.model_fields][:_MOST_UNKNOWN_KEYS]
        return {key: given[key] for key in (*cls.model_fields, *unknown) if key in given}


class TokenPrices(Section):
    input: Price
    output: Price = 0
    context: Count | None = Field(default=None, description="The most input tokens that the model takes.")


def _bare_price(given: Any) -> Any:
    return _mapping(per_call=given) if isinstance(given, str) else given


@lru_cache(maxsize=1024)
def _mapping(**values: str) -> dict[str, str]:
    """The same text gives the same mapping, which is then read only once."""
    return values


class Cost(Section):
    """A price, or a table of prices keyed by a request field."""

    per_call: Price | None = None
    per_minute: Price | None = None
    per_million_tokens: TokenPrices | None = None
    by: Text | None = Field(default=None, description="The request field that picks a row of `prices`.")
    prices: dict[str, "CostOrNumber"] = {}
    default: Text | None = Field(default=None, description="The row for a request without the field.")
    unknown: Annotated[Literal["highest", "refuse"], choice("highest", "refuse")] = "highest"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        per_use = self.per_call is not None or self.per_million_tokens is not None
        if per_use + (self.per_minute is not None) + (self.by is not None) != 1 or (self.prices and not self.by):
            raise ValueError("a cost is a number, or has `per_minute`, `per_million_tokens`, or `by` with `prices`")
        return self


CostOrNumber = Annotated[Cost, BeforeValidator(_bare_price, json_schema_input_type=Cost | Price)]
Cost.model_rebuild()


class Operation(Section):
    route: Some[RouteText] = []
    cost: CostOrNumber | None = None
    hold_minutes: Count = Field(default=1, description="Minutes to hold, where a single call is priced by the minute.")
    deny: bool = Field(default=False, description="Refuse it to gateway keys.")
    needs_price: bool = Field(default=False, description="Refuse it to gateway keys while it has no cost.")
    public: bool = Field(default=False, description="It works without a credential.")
    idempotent: bool = Field(default=False, description="The provider honours Idempotency-Key.")
    cache: Duration = 0
    overridable: bool = Field(default=False, description="In a profile: a policy's own routes win over these.")


class Budget(Section):
    limit: Money
    per: Period
    timezone: Zone | None = None
    billing_day: Annotated[Count, AfterValidator(lambda day: _within(day, 1, 31))] = 1
    provider: Text | None = None
    operations: Some[Text] = []


def _short_budget(given: Any) -> Any:
    """Read `1000/day` or `40 USD per week`."""
    if not isinstance(given, str):
        return given
    limit, *per = re.split(r"/|\s(?i:per)\s", given, maxsplit=1)
    if not per:
        raise ValueError("write an amount and a period, like 1000/day; in a [list], a comma ends the budget")
    return _mapping(limit=limit, per=per[0])


BudgetOrText = Annotated[Budget, BeforeValidator(_short_budget, json_schema_input_type=Budget | str)]


class Balance(Section):
    ttl: Duration = 10
    lag: Duration = 5
    max_stale: Duration = 300
    unavailable: RefuseOrForward = "refuse"
    every: Interval = Field(default=1, description="The shortest time between two readings.")
    enforce_enterprise: bool = False
    low: Amount | None = Field(default=None, description="Alert at or below this balance.")
    route: RouteText | None = Field(default=None, description="Generic profile: where to read the balance.")
    path: Text | None = Field(default=None, description="Generic profile: the dotted path to its number.")


class Retry(Section):
    attempts: Annotated[Count, AfterValidator(lambda attempts: _within(attempts, 1, 100))] = 4
    deadline: Duration = 30


class Sessions(Section):
    fund_ahead: Interval = 60
    check_every: Interval = 15
    on_exhausted: StopOrAlert = "stop"
    count_self_hosted: bool = Field(default=True, description="Whether they count in the provider's max_sessions.")


class Jobs(Section):
    check_every: Interval = 30


class Tokens(Section):
    default_output: Count = Field(default=4096, description="Output tokens to hold when a request names no limit.")
    added_input: Count = Field(default=0, description="Input tokens that the provider adds to every prompt.")
    unseen_input: Count = Field(default=128_000, description="Input to hold for images, searches and stored history.")


class Provider(Section):
    profile: Text | None = None
    base_url: BaseUrl | None = None
    secret: Secret | None = None
    ca_file: Text | None = None
    unit: Unit = "credits"
    subscription_unit: Unit | None = Field(default=None, description="A second unit that budgets may count in.")
    subscription_keys: Some[Text] = Field(default=[], description="How a secret that pays in that unit starts.")
    usd_per_unit: Price | None = None
    keep: Amount = 0
    balance: Balance = Balance()
    retry: Retry = Retry()
    timeout: Interval = 330
    sessions: Sessions = Sessions()
    max_sessions: Count | None = None
    jobs: Jobs = Jobs()
    tokens: Tokens = Tokens()
    unlisted: Unlisted | None = None
    budgets: Some[BudgetOrText] = []
    credential: Some[Header] = []
    cost_header: Some[Text] = []
    error: dict[str, Any] | None = Field(default=None, description="Generic profile: the body of a refusal.")
    operations: Named[Operation] = {}

    # Live prices go between these two.
    _profile_costs: dict[str, Cost] = PrivateAttr({})
    _policy_costs: dict[str, Cost] = PrivateAttr({})

    def cost_layers(self) -> tuple[dict[str, Cost], dict[str, Cost]]:
        return self._profile_costs, self._policy_costs

    def over(self, profile: "Provider") -> "Provider":
        """These settings laid over a profile's."""
        merged = _laid_over(profile, self)
        shipped = _less_overridden(profile.operations, self.operations)
        merged.operations = shipped | {
            name: _laid_over(shipped.get(name, Operation()), own) for name, own in self.operations.items()
        }
        merged.note_cost_layers(profile, self)
        return merged

    def note_cost_layers(self, *layers: "Provider") -> None:
        self._profile_costs, self._policy_costs = (
            {name: operation.cost for name, operation in layer.operations.items() if operation.cost} for layer in layers
        )


def _less_overridden(shipped: dict[str, Operation], own: dict[str, Operation]) -> dict[str, Operation]:
    """A policy that already lists a route means the same after a profile has learnt of that route."""
    routes = {route: name for name, operation in own.items() for route in operation.route}
    router, shapes = Router(routes), {route.shape for route in routes}

    def is_overridden(route: RoutePattern, operation: Operation) -> bool:
        # A wildcard in the policy does not open a route that the profile denies.
        covered = not operation.deny and router.match(route.method, list(route.shape[1:]))
        return operation.overridable and bool(covered or route.shape in shapes)

    kept = {}
    for name, operation in shipped.items():
        left = [route for route in operation.route if not is_overridden(route, operation)]
        if left or not operation.route:
            kept[name] = operation.model_copy(update={"route": left})
    return kept


def _laid_over(base: S, own: S) -> S:
    changes = {name: getattr(own, name) for name in own.model_fields_set}
    for name, value in changes.items():
        if isinstance(value, Balance | Retry | Sessions | Jobs | Tokens):
            changes[name] = _laid_over(getattr(base, name), value)
    return base.model_copy(update=changes)


class Team(Section):
    keys: Some[Secret] = []
    mode: Mode | None = None
    budgets: Some[BudgetOrText] = []
    max_cost: Money | None = None
    max_sessions: Count | None = None
    max_session_length: Interval | None = None
    on_exhausted: StopOrAlert | None = None
    deny: Some[Text] = []


class Webhook(Section):
    url: SecretUrl
    secret: Secret


class Alerts(Section):
    webhook: Webhook | None = None
    slack: SecretUrl | None = None
    burn_factor: Annotated[Count, AfterValidator(lambda factor: _within(factor, 2, 1000))] = 5


def _within(number: int, lowest: int, highest: int) -> int:
    if not lowest <= number <= highest:
        raise ValueError(f"expected a number from {lowest} to {highest}")
    return number


def _version(given: Any) -> int:
    if str(given) not in ("1", "1.0"):
        raise ValueError("this creditgate reads `version: 1`")
    return 1


class Policy(Section):
    """What calls cost, and who may spend."""

    version: Annotated[Literal[1], BeforeValidator(_version)]
    mode: Mode = "enforce"
    timezone: Zone = "UTC"
    providers: Named[Provider] = {}
    teams: Named[Team] = {}
    alerts: Alerts = Alerts()

    _origin: "Origin | None" = PrivateAttr(None)
    _warnings: list[str] = PrivateAttr([])
    _digest: str = PrivateAttr("")

    @property
    def origin(self) -> "Origin | None":
        return self._origin

    @property
    def warnings(self) -> list[str]:
        """What is allowed, but may not be what was meant."""
        return self._warnings

    @property
    def digest(self) -> str:
        """Equal for policies that say the same, whatever their comments and layout."""
        return self._digest

    def note_loading(self, origin: "Origin | None", warnings: list[str], digest: str) -> None:
        self._origin, self._warnings, self._digest = origin, warnings, digest


class Origin(BaseModel):
    """How a policy was loaded, so that it can be loaded again."""

    path: Path
    upstream: str | None
    budget: str | None
    stamps: Stamps  # of the file, and of those that it takes secrets from


def json_schema() -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **Policy.model_json_schema()}
