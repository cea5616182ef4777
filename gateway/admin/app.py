"""The admin port: the dashboard, its API, and metrics."""

from collections.abc import Awaitable, Callable, Sequence
from datetime import date
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from gateway import labels
from gateway.admin import actions, explaining, grants, overview, reports
from gateway.admin.metrics import Metrics
from gateway.admin.security import AdminSecurity, json_response
from gateway.money import parse_amount, parse_quantity
from gateway.pipeline.services import Services
from gateway.refusal import Refusal
from gateway.runtime.messages import budget_json
from gateway.watchers.alerts import Alerter

T = TypeVar("T")

_ACTOR = "admin API"
_PATIENCE = 30.0
_LARGEST_BODY = 10_000


class _Team(msgspec.Struct, forbid_unknown_fields=True):
    team: str


class _Grant(_Team):
    amount: str | int
    per: str | None = None
    labels: dict[str, str] = {}


class _Subject(msgspec.Struct, forbid_unknown_fields=True):
    id: str


class _Resolution(_Subject):
    outcome: Literal["charged", "void"]
    cost: str | int | None = None


def create_admin_app(services: Services, token: str, hosts: Sequence[str] = ()) -> Starlette:
    """`hosts` are the names, beside addresses and local names, under which the admin port may be reached."""
    ledger, metrics = services.context.ledger, Metrics(services)
    Alerter(services.context)

    async def look(view: Callable[..., T], *arguments: Any) -> T:
        if not ledger.available:
            raise Refusal("ledger_unavailable", "The gateway cannot reach its ledger.")
        return await ledger.read_for_admin(view, *arguments, patience=_PATIENCE)

    async def get_overview(request: Request) -> Any:
        return await look(overview.overview, 200, labels.from_pairs(request.query_params.getlist("label"))) | {
            "policy_fault": services.reloader.fault
        }

    async def get_chart(request: Request) -> Any:
        return await look(overview.chart, _choice(request, "span", "hour", "day"))

    async def get_report(request: Request) -> Any:
        by, form = request.query_params.get("by", "team").split(","), _choice(request, "format", "json", "csv")
        report = await look(
            reports.report, by, _day(request, "since"), _day(request, "until"), request.query_params.getlist("where")
        )
        return Response(reports.as_csv(report), media_type="text/csv") if form == "csv" else report

    async def pause(request: Request) -> None:
        await ledger.run(actions.set_paused, _ACTOR, (await _read(request, _Team)).team, True)

    async def resume(request: Request) -> None:
        await ledger.run(actions.set_paused, _ACTOR, (await _read(request, _Team)).team, False)

    async def grant(request: Request) -> Any:
        asked = await _read(request, _Grant)
        statuses = await ledger.run(
            grants.grant,
            _ACTOR,
            asked.team,
            parse_quantity(str(asked.amount)),
            asked.per,
            labels.checked(asked.labels.items(), allowed=labels.SET_BY_GATEWAY),
        )
        return {"budgets": [budget_json(status) for status in statuses]}

    async def stop(request: Request) -> None:
        await ledger.run(actions.stop_session, _ACTOR, (await _read(request, _Subject)).id)

    async def resolve(request: Request) -> None:
        asked = await _read(request, _Resolution)
        cost = None if asked.cost is None else parse_amount(str(asked.cost))
        await ledger.run(actions.resolve, _ACTOR, asked.id, asked.outcome == "charged", cost)

    async def get_metrics(request: Request) -> Response:
        return Response(await metrics.render(), media_type="text/plain; version=0.0.4")

    routes = [
        _api("GET", "/overview", get_overview),
        _api("GET", "/chart", get_chart),
        _api("GET", "/report", get_report),
        _api("GET", "/sessions", lambda _: look(overview.sessions)),
        _api("GET", "/refusals", lambda _: look(overview.refusals)),
        _api("GET", "/keys", lambda _: look(overview.keys)),
        _api("GET", "/actions", lambda _: look(overview.actions)),
        _api("GET", "/calls/{id}", lambda request: look(explaining.explain, request.path_params["id"])),
        *(_api("POST", f"/{action.__name__}", action) for action in (pause, resume, grant, stop, resolve)),
        Route("/metrics", get_metrics),
        Mount("/", StaticFiles(directory=Path(__file__).parent / "dashboard", html=True)),
    ]
    return Starlette(routes=routes, middleware=[Middleware(AdminSecurity, token=token, hosts=hosts)])


def _api(method: str, path: str, handler: Callable[[Request], Awaitable[Any]]) -> Route:
    async def endpoint(request: Request) -> Response:
        try:
            result = await handler(request)
        except (ValueError, LookupError, msgspec.DecodeError) as error:
            return json_response({"error": str(error)}, 404 if isinstance(error, LookupError) else 400)
        except Refusal as refusal:
            return json_response({"error": refusal.message}, refusal.status)
        return result if isinstance(result, Response) else json_response({"ok": True} if result is None else result)

    return Route(f"/api{path}", endpoint, methods=[method])


def _choice(request: Request, name: str, *choices: str) -> str:
    """The first is the default."""
    if (chosen := request.query_params.get(name, choices[0])) not in choices:
        raise ValueError(f"{name} is {' or '.join(choices)}")
    return chosen


def _day(request: Request, name: str) -> date | None:
    try:
        return date.fromisoformat(request.query_params[name]) if name in request.query_params else None
    except ValueError:
        raise ValueError(f"{name} is a day, written YYYY-MM-DD") from None


async def _read(request: Request, shape: type[T]) -> T:
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > _LARGEST_BODY:
            raise ValueError("the request is too large")
    return msgspec.json.decode(body, type=shape)
