"""What the admin API takes and returns. Requests are decoded with these, and they make up its description."""

from datetime import date
from typing import Annotated, Any, Literal, NotRequired, TypedDict

from msgspec import Meta, Struct

Amount = Annotated[str | int, Meta(description='Such as 500, "2.5" or "10 USD".')]
Duration = Annotated[str | int, Meta(description='Such as "2h" or "30d", or a number of seconds.')]
BudgetText = Annotated[str | int | float, Meta(description='Such as 500, which is in total, or "40 USD/week".')]
Time = Annotated[str, Meta(extra_json_schema={"format": "date-time"})]
Role = Literal["admin", "viewer", "lead"]
Outcome = Literal["charged", "void"]


class Nothing(Struct):
    pass


class Body(Struct, forbid_unknown_fields=True):
    pass


class OfTeam(Body):
    team: str


class Grant(OfTeam):
    amount: Amount
    per: str | None = None
    labels: dict[str, str] = {}


class NewKey(OfTeam):
    name: str | None = None
    budget: BudgetText | list[BudgetText] | None = None
    expires: Duration | None = None
    labels: dict[str, str] | None = None


class Rotation(Body):
    grace: Duration | None = None


class NewToken(Body):
    name: str
    role: Role
    team: str | None = None


class Subject(Body):
    id: str


class Resolution(Subject):
    outcome: Outcome
    cost: Amount | None = None


class Resolutions(Body):
    """Every uncertain charge that matches all that is given."""

    outcome: Outcome
    ids: list[str] | None = None
    team: str | None = None
    provider: str | None = None
    older_than: Duration = 0


class Assignment(Body):
    """`team` is "*" for all teams, and null for none."""

    kind: str
    ids: list[str]
    team: str | None
    provider: str | None = None


class OverviewQuery(Struct):
    label: Annotated[list[str], Meta(description="NAME=VALUE. Shows the budgets of a call with these labels.")] = []


class ChartQuery(Struct):
    span: Literal["hour", "day"] = "hour"


class ReportQuery(Struct):
    by: Annotated[str, Meta(description="team, key, operation, provider, model, day, month or labels.")] = "team"
    since: date | None = None
    until: date | None = None
    where: Annotated[list[str], Meta(description="NAME=VALUE, in which * matches anything.")] = []
    format: Literal["json", "csv"] = "json"


class Done(TypedDict):
    ok: bool


class Error(TypedDict):
    error: str


class Me(TypedDict):
    name: str
    role: Role
    team: str | None


class Budget(TypedDict):
    limit: float
    spent: float
    held: float
    remaining: float
    unit: str
    per: str
    resets_at: Time | None
    scope: NotRequired[Literal["shared", "provider", "key"]]
    provider: NotRequired[str]
    operations: NotRequired[list[str]]
    where: NotRequired[dict[str, str | list[str]]]
    each: NotRequired[str | list[str]]
    labels: NotRequired[dict[str, str]]
    mode: NotRequired[Literal["shadow", "enforce"]]
    granted: NotRequired[float]
    over: NotRequired[float]
    runs_out_at: NotRequired[Time]


class Allowance(Budget):
    whose: str


class Granted(TypedDict):
    budgets: list[Budget]


class Provider(Granted):
    name: str


class Team(Provider):
    paused: bool
    shadow: bool
    sessions: int


class Account(TypedDict):
    account: str
    provider: str
    unit: str
    balance: float | None
    enforced: bool
    age_seconds: int | None
    burn_per_hour: float
    unexplained: float | None
    seconds_left: int | None


class Call(TypedDict):
    id: str | None
    provider: str
    team: str | None
    operation: str | None


class Session(Call):
    ref: str | None
    room: str | None
    started: Time
    per_minute: float
    spent: float | None
    unit: str
    state: Literal["live", "stopping", "waiting for its secret", "unattributed"]


class UncertainCharge(Call):
    at: Time
    amount: float
    unit: str


class Refusal(Call):
    at: Time
    reason: str
    message: str
    shadow: bool


class Overview(TypedDict):
    now: Time
    timezone: str
    accounts: list[Account]
    providers: list[Provider]
    teams: list[Team]
    shared: list[Budget]
    allowances: list[Allowance]
    allowances_complete: bool
    team_count: int
    sessions: list[Session]
    uncertain: list[UncertainCharge]
    uncertain_count: int
    refusals: list[Refusal]
    policy_fault: str | None
    warnings: list[str]


class Series(TypedDict):
    team: str | None
    values: list[float]


class Chart(TypedDict):
    start: Time
    step_seconds: int
    unit: str
    series: list[Series]
    others: list[float] | None


class Sum(TypedDict):
    """A row also has a member for each of its groupings."""

    provider: str
    unit: str
    calls: int
    spent: float
    usd: float
    tokens: NotRequired[int]
    key_name: NotRequired[str]


class Report(TypedDict):
    timezone: str
    columns: list[str]
    rows: list[Sum]
    totals: list[Sum]


class Entry(TypedDict):
    at: Time
    kind: str
    held: float
    spent: float
    note: str


class Explanation(Call):
    """A refusal has a reason and a message, and any other call has amounts."""

    at: Time
    state: str
    entries: list[Entry]
    account: NotRequired[str]
    key: NotRequired[str | None]
    quoted: NotRequired[float]
    held: NotRequired[float]
    spent: NotRequired[float]
    unit: NotRequired[str]
    labels: NotRequired[dict[str, str]]
    tokens: NotRequired[int]
    estimated: NotRequired[bool]
    reason: NotRequired[str]
    message: NotRequired[str]
    shadow: NotRequired[bool]


class Key(Granted):
    id: str
    name: str | None
    team: str
    created: Time
    expires: Time | None
    state: Literal["active", "expired", "revoked"]
    labels: NotRequired[dict[str, str]]
    grace_until: NotRequired[Time]


class CreatedKey(TypedDict):
    id: str
    team: str
    key: str


class Token(Me):
    id: str
    created: Time
    state: Literal["active", "revoked"]


class CreatedToken(TypedDict):
    id: str
    token: str


class Action(TypedDict):
    at: Time
    actor: str
    action: str
    subject: str
    detail: str


class Resolved(Done):
    resolved: int


Document = dict[str, Any]
