"""The shape of a policy file. A shipped profile is one `Provider`."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    PrivateAttr,
    model_validator,
)

from gateway.policy.costs import Cost, rows
from gateway.policy.durations import PERIODS, parse_duration
from gateway.policy.files import Stamps
from gateway.policy.identity import CorsOrigin, Identity
from gateway.policy.operations import Operation, less_overridden, with_later_routes
from gateway.policy.resources import FieldPath, ResourceSpec, Uploads
from gateway.policy.routes import RoutePattern
from gateway.policy.section import Section, mapping_of
from gateway.policy.values import (
    Amount,
    BaseUrl,
    Count,
    CredentialText,
    Duration,
    Interval,
    LabelName,
    LabelValue,
    Money,
    Named,
    Percent,
    Period,
    Price,
    Retention,
    RouteText,
    Secret,
    SecretUrl,
    Some,
    Text,
    Unit,
    Zone,
    choice,
)

S = TypeVar("S", bound="Section")


Mode = Annotated[Literal["enforce", "shadow"], choice("enforce", "shadow")]
RefuseOrForward = Annotated[Literal["refuse", "forward"], choice("refuse", "forward")]
Unlisted = Annotated[Literal["refuse", "refuse_all", "forward"], choice("refuse", "refuse_all", "forward")]
StopOrAlert = Annotated[Literal["stop", "alert"], choice("stop", "alert")]


class Budget(Section):
    limit: Money
    per: Period
    timezone: Zone | None = None
    billing_day: Annotated[Count, AfterValidator(lambda day: _within(day, 1, 31))] = 1
    provider: Text | None = None
    operations: Some[Text] = []
    where: dict[str, Some[LabelValue]] = Field(default={}, description="Labels, each with a value or a pattern.")
    each: Some[LabelName] = Field(default=[], description="One allowance for each value of these labels.")
    mode: Mode | None = None
    alert_at: Some[Percent] = [80, 100]

    @property
    def rolling(self) -> int:
        """The seconds in its window, or 0 if that is one of the calendar's."""
        return 0 if self.per in PERIODS else round(parse_duration(self.per))


def _short_budget(given: Any) -> Any:
    """Read `1000/day` or `40 USD per week`."""
    if not isinstance(given, str):
        return given
    limit, *per = re.split(r"/|\s(?i:per)\s", given, maxsplit=1)
    if not per:
        raise ValueError("write an amount and a period, like 1000/day; in a [list], a comma ends the budget")
    return mapping_of(limit=limit, per=per[0])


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
    limit_output: Annotated[Literal["add", "lower", "never"], choice("add", "lower", "never")] = "add"
    default_output: Count = Field(default=4096, description="The lowest output limit that the gateway adds.")
    ask_for_usage: bool = Field(default=False, description="Add `include_usage` to a streamed chat.")
    wait: Duration = Field(default=0, description="How long a call may wait for other calls' holds to settle.")
    added_input: Count = Field(default=0, description="Input tokens that the provider adds to every prompt.")
    image_input: Count = Field(default=50_000, description="The most input tokens that one image counts for.")
    unseen_input: Count | None = Field(default=None, description="Input to hold for files and stored history.")
    default_tier: Text | None = Field(default=None, description="The tier of a request that names none.")


class OutOfMoney(Section):
    """A reply that matches all that is given here means that the account's money has run out."""

    status: Annotated[Count, AfterValidator(lambda status: _within(status, 200, 599))] | None = None
    field: Text | None = None
    equals: Some[Text] = []
    contains: Some[Text] = []

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.field) != bool(self.equals or self.contains) or not (self.field or (self.status or 0) >= 400):
            raise ValueError("a rule has an error's `status`, or a `field` with `equals` or `contains`, or both")
        return self


class Provider(Section):
    profile: Text | None = None
    base_url: BaseUrl | None = None
    base_url_variables: Some[Text] = Field(default=[], description="For `creditgate run`: NAME, or NAME/PATH.")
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
    credential: Some[CredentialText] = []
    out_of_money: Some[OutOfMoney] = []
    cost_header: Some[Text] = []
    error: dict[str, Any] | None = Field(default=None, description="Generic profile: the body of a refusal.")
    operations: Named[Operation] = {}
    isolate: bool = Field(default=False, description="Keep each team from what the others created.")
    resources: Named[ResourceSpec] = {}
    callers_data: Some[FieldPath] = Field(default=[], description="Parts of a body in which `isolate` reads no id.")
    uploads: Uploads | None = None

    # Live prices go between these two.
    _profile_costs: dict[str, Cost] = PrivateAttr({})
    _policy_costs: dict[str, Cost] = PrivateAttr({})

    def cost_layers(self) -> tuple[dict[str, Cost], dict[str, Cost]]:
        return self._profile_costs, self._policy_costs

    @property
    def counts_tokens(self) -> bool:
        """A table that the profile leaves empty is filled with live prices, which are by the token."""
        return any(
            (cost.by and not cost.prices) or any(row.per_million_tokens for row in rows(cost).values())
            for layer in self.cost_layers()
            for cost in layer.values()
        )

    def operation_at(self, route: RoutePattern) -> str:
        """The operation that lists this very route."""
        listing = (
            name for name, own in self.operations.items() if any(route.shape == other.shape for other in own.route)
        )
        return next(listing, "")

    def over(self, profile: "Provider") -> "Provider":
        """These settings laid over a profile's."""
        merged = _laid_over(profile, self)
        shipped = less_overridden(profile.operations, self.operations)
        own = {
            name: _laid_over(shipped.get(name, Operation()), operation) for name, operation in self.operations.items()
        }
        merged.operations = with_later_routes(shipped | own)
        merged.resources = profile.resources | {
            kind: _laid_over(profile.resources.get(kind, ResourceSpec()), spec) for kind, spec in self.resources.items()
        }
        merged.out_of_money = [*profile.out_of_money, *self.out_of_money]
        if self.tokens.limit_output == "never":  # Then no request is changed, unless the policy itself asks for that.
            merged.tokens = merged.tokens.model_copy(update={"ask_for_usage": self.tokens.ask_for_usage})
        merged.note_cost_layers(profile, self)
        return merged

    def note_cost_layers(self, *layers: "Provider") -> None:
        self._profile_costs, self._policy_costs = (
            {name: operation.cost for name, operation in layer.operations.items() if operation.cost} for layer in layers
        )


def _laid_over(base: S, own: S) -> S:
    changes = {name: getattr(own, name) for name in own.model_fields_set}
    for name, value in changes.items():
        if isinstance(value, Balance | Retry | Sessions | Jobs | Tokens):
            changes[name] = _laid_over(getattr(base, name), value)
    return base.model_copy(update=changes)


class Team(Section):
    keys: Some[Secret] = []
    was: Some[Text] = Field(default=[], description="Earlier names, whose spend and keys carry over.")
    labels: dict[str, LabelValue] = {}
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
    retention: Retention | None = Field(default=None, description="Fold older entries into daily sums.")
    providers: Named[Provider] = {}
    teams: Named[Team] = {}
    budgets: Some[BudgetOrText] = Field(default=[], description="Across all teams.")
    alerts: Alerts = Alerts()
    identity: Identity | None = None
    cors_origins: Some[CorsOrigin] = Field(default=[], description="Pages that may call the gateway.")

    _origin: "Origin | None" = PrivateAttr(None)
    _warnings: list[str] = PrivateAttr([])
    _digest: str = PrivateAttr("")
    _run: str = PrivateAttr("")

    @property
    def run(self) -> str:
        """The id of the one command that this policy guards, under `creditgate run`."""
        return self._run

    def note_run(self, id: str) -> None:
        self._run, self._origin, self._digest = id, None, ""

    def all_budgets(self) -> Iterator[Budget]:
        yield from self.budgets
        for owners in (self.providers, self.teams):
            for owner in owners.values():
                yield from owner.budgets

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
