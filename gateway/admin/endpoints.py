"""The admin API. Each route says which roles may use it, and a lead's routes pass on its team as `only_team`."""

from collections.abc import Callable
from typing import Any, TypeVar

from msgspec import Struct
from starlette.responses import Response

from gateway import labels
from gateway.admin import actions, explaining, grants, key_actions, named_tokens, overview, reports, shapes
from gateway.admin.openapi import Endpoint, Handler, description
from gateway.admin.security import Operator
from gateway.ledger.resources import EVERYONE
from gateway.money import parse_quantity
from gateway.pipeline.services import Services
from gateway.policy.durations import parse_clear_duration
from gateway.policy.loading import parse_budget
from gateway.refusal import Refusal
from gateway.runtime.messages import budget_json

T = TypeVar("T")

ANYONE, NOT_LEADS, NOT_VIEWERS, ADMINS = named_tokens.ROLES, ("admin", "viewer"), ("admin", "lead"), ("admin",)

_PATIENCE = 30.0


ENDPOINTS: list[Endpoint] = []


def endpoint(
    route: str, roles: tuple[str, ...], returns: Any = shapes.Done, takes: Any = shapes.Nothing
) -> Callable[[Handler], Handler]:
    def add(handler: Handler) -> Handler:
        method, path = route.split()
        ENDPOINTS.append(Endpoint(method, path, roles, takes, returns, handler))
        return handler

    return add


class Asked(Struct, frozen=True):
    """One request, by someone whose role allows it."""

    services: Services
    operator: Operator
    id: str  # From its path.
    given: Any

    @property
    def only_team(self) -> str | None:
        return self.operator.team if self.operator.role == "lead" else None

    async def look(self, view: Callable[..., T], *arguments: Any) -> T:
        if not (ledger := self.services.context.ledger).available:
            raise Refusal("ledger_unavailable", "The gateway cannot reach its ledger.")
        return await ledger.read_for_admin(view, *arguments, patience=_PATIENCE)

    async def act(self, action: Callable[..., T], *arguments: Any) -> T:
        return await self.services.context.ledger.run(action, self.operator.name, *arguments)


def _seconds(field: str, given: str | int) -> float:
    try:
        return parse_clear_duration(f"{given}s" if str(given).isdecimal() else str(given))
    except ValueError as error:
        raise ValueError(f"{field}: {error}") from None


@endpoint("GET /me", ANYONE, shapes.Me)
async def me(asked: Asked) -> Any:
    """Whose token this is."""
    return {"name": asked.operator.name, "role": asked.operator.role, "team": asked.only_team}


@endpoint("GET /overview", ANYONE, shapes.Overview, shapes.OverviewQuery)
async def get_overview(asked: Asked) -> Any:
    """Balances, budgets, live sessions, uncertain charges and the latest refusals."""
    now = await asked.look(overview.overview, overview.MOST_ROWS, labels.from_pairs(asked.given.label), asked.only_team)
    return now if asked.only_team else now | {"policy_fault": asked.services.reloader.fault}


@endpoint("GET /chart", ANYONE, shapes.Chart, shapes.ChartQuery)
async def get_chart(asked: Asked) -> Any:
    """Spend by team over the last hour or day."""
    return await asked.look(overview.chart, asked.given.span, asked.only_team)


@endpoint("GET /report", ANYONE, shapes.Report, shapes.ReportQuery)
async def get_report(asked: Asked) -> Any:
    """Spend, less refunds, for chargeback."""
    given = asked.given
    report = await asked.look(
        reports.report, given.by.split(","), given.since, given.until, given.where, asked.only_team
    )
    return Response(reports.as_csv(report), media_type="text/csv") if given.format == "csv" else report


@endpoint("GET /sessions", ANYONE, list[shapes.Session])
async def list_sessions(asked: Asked) -> Any:
    """The live sessions."""
    return await asked.look(overview.sessions, asked.only_team)


@endpoint("GET /refusals", ANYONE, list[shapes.Refusal])
async def list_refusals(asked: Asked) -> Any:
    """The latest refusals."""
    return await asked.look(overview.refusals, asked.only_team)


@endpoint("GET /actions", ANYONE, list[shapes.Action])
async def list_actions(asked: Asked) -> Any:
    """What operators have done, newest first."""
    return await asked.look(overview.actions, asked.only_team)


@endpoint("GET /calls/{id}", ANYONE, shapes.Explanation)
async def explain_call(asked: Asked) -> Any:
    """One call's price, attempts and outcome."""
    return await asked.look(explaining.explain, asked.id, asked.only_team)


@endpoint("GET /keys", ANYONE, list[shapes.Key])
async def list_keys(asked: Asked) -> Any:
    """The gateway keys that are not in the policy."""
    return await asked.look(overview.keys, asked.only_team)


@endpoint("POST /keys", NOT_VIEWERS, shapes.CreatedKey, shapes.NewKey)
async def create_key(asked: Asked) -> Any:
    """Create a gateway key. It cannot be shown again."""
    given = asked.given
    if asked.only_team not in (None, given.team):
        raise Refusal("denied", f"a lead creates keys only for its own team, {asked.only_team}")
    texts = given.budget if isinstance(given.budget, list) else [] if given.budget is None else [given.budget]
    budgets = [parse_budget(str(text), default_period="total") for text in texts]
    lifetime = None if given.expires is None else _seconds("expires", given.expires)
    own = labels.checked((given.labels or {}).items())
    key, secret = await asked.act(key_actions.create_key, given.team, given.name or "", lifetime, budgets, None, own)
    return {"id": key.id, "team": key.team, "key": secret}


@endpoint("POST /keys/{id}/rotate", NOT_VIEWERS, shapes.CreatedKey, shapes.Rotation)
async def rotate_key(asked: Asked) -> Any:
    """Give a key a new secret. The old one works until the grace is over, and both share the key's budget."""
    grace = _seconds("grace", asked.given.grace or 0)
    key, secret = await asked.act(key_actions.rotate_key, asked.id, grace, asked.only_team)
    await asked.services.keys.refresh()
    return {"id": key.id, "team": asked.services.context.policy.todays_name(key.team), "key": secret}


@endpoint("DELETE /keys/{id}", NOT_VIEWERS)
async def revoke_key(asked: Asked) -> None:
    """Stop a key from working."""
    await asked.act(key_actions.revoke_key, asked.id, asked.only_team)
    await asked.services.keys.refresh()


@endpoint("GET /tokens", NOT_LEADS, list[shapes.Token])
async def list_tokens(asked: Asked) -> Any:
    """The named admin tokens."""
    return await asked.look(named_tokens.listed)


@endpoint("POST /tokens", ADMINS, shapes.CreatedToken, shapes.NewToken)
async def create_token(asked: Asked) -> Any:
    """Create a named admin token. It cannot be shown again."""
    token, secret = await asked.act(named_tokens.create_token, asked.given.name, asked.given.role, asked.given.team)
    return {"id": token.id, "token": secret}


@endpoint("DELETE /tokens/{id}", ADMINS)
async def revoke_token(asked: Asked) -> None:
    """Stop a named admin token from working."""
    await asked.act(named_tokens.revoke_token, asked.id)


@endpoint("POST /pause", ADMINS, takes=shapes.OfTeam)
async def pause(asked: Asked) -> None:
    """Refuse a team's priced calls, and end its sessions."""
    await asked.act(actions.set_paused, asked.given.team, True)


@endpoint("POST /resume", ADMINS, takes=shapes.OfTeam)
async def resume(asked: Asked) -> None:
    """Let a paused team spend again."""
    await asked.act(actions.set_paused, asked.given.team, False)


@endpoint("POST /grant", ADMINS, shapes.Granted, shapes.Grant)
async def grant(asked: Asked) -> Any:
    """Add to a team's budgets, for their present windows."""
    given = asked.given
    own = labels.checked(given.labels.items(), allowed=labels.SET_BY_GATEWAY)
    statuses = await asked.act(grants.grant, given.team, parse_quantity(str(given.amount)), given.per, own)
    return {"budgets": [budget_json(status) for status in statuses]}


@endpoint("POST /stop", NOT_VIEWERS, takes=shapes.Subject)
async def stop_session(asked: Asked) -> None:
    """End a live session at the provider."""
    await asked.act(actions.stop_session, asked.given.id, asked.only_team)


@endpoint("POST /resolve", ADMINS, takes=shapes.Resolution)
async def resolve(asked: Asked) -> None:
    """Settle an uncertain charge, or correct a posted one."""
    cost = () if asked.given.cost is None else parse_quantity(str(asked.given.cost))
    await asked.act(actions.resolve, asked.given.id, asked.given.outcome == "charged", *cost)


@endpoint("POST /resolve-all", ADMINS, shapes.Resolved, shapes.Resolutions)
async def resolve_all(asked: Asked) -> Any:
    """Settle many uncertain charges at what was held, or void them."""
    given, count = asked.given, 0
    ids = await asked.look(actions.uncertain_ids, given.team, given.provider, _seconds("older_than", given.older_than))
    ids = ids if given.ids is None else sorted({*ids} & {*given.ids})
    for start in range(0, len(ids), actions.RESOLVED_AT_ONCE):
        count += await asked.act(
            actions.resolve_many, ids[start : start + actions.RESOLVED_AT_ONCE], given.outcome == "charged"
        )
    return {"ok": True, "resolved": count}


@endpoint("POST /assign", ADMINS, takes=shapes.Assignment)
async def assign(asked: Asked) -> None:
    """Give agents, files or other things that a provider stores to a team."""
    given = asked.given
    if given.team == EVERYONE:
        raise ValueError('`team` is a team, "*" for all teams, or null for none')
    await asked.act(
        actions.assign, given.provider, given.kind, given.ids, EVERYONE if given.team == "*" else given.team
    )
    asked.services.owners.forget_resources()


@endpoint("GET /openapi.json", ANYONE, shapes.Document)
async def describe(asked: Asked) -> Any:
    """This description."""
    return description(ENDPOINTS)
