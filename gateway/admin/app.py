"""The admin port: the dashboard, its API, and metrics."""

from collections.abc import Sequence
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, get_args

import msgspec
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route, Router
from starlette.staticfiles import StaticFiles

from gateway.admin.endpoints import ENDPOINTS, NOT_LEADS, Asked
from gateway.admin.metrics import Metrics
from gateway.admin.openapi import Endpoint
from gateway.admin.security import AdminSecurity, Operator, json_response
from gateway.pipeline.services import Services
from gateway.refusal import Refusal
from gateway.watchers.alerts import Alerter

_LARGEST_BODY = 10_000


def create_admin_app(
    services: Services, token: str, hosts: Sequence[str] = (), *, private_metrics: bool = False
) -> Starlette:
    """`hosts` are the names, beside addresses and local names, under which the admin port may be reached."""
    metrics = Metrics(services)
    Alerter(services.context)

    async def get_metrics(request: Request) -> Response:
        if private_metrics and request.user.role not in NOT_LEADS:
            return _too_low(request.user, NOT_LEADS)
        return Response(await metrics.render(), media_type="text/plain; version=0.0.4")

    by_path: dict[str, dict[str, Endpoint]] = {}
    for endpoint in ENDPOINTS:
        by_path.setdefault(endpoint.path, {})[endpoint.method] = endpoint
    api = [Route(path, partial(_serve, services, own), methods=[*own]) for path, own in by_path.items()]
    routes = [
        Mount("/api", Router(api, redirect_slashes=False)),
        Route("/metrics", get_metrics),
        Mount("/", StaticFiles(directory=Path(__file__).parent / "dashboard", html=True)),
    ]
    private = ("/api/", "/metrics") if private_metrics else ("/api/",)
    security = Middleware(AdminSecurity, services=services, token=token, hosts=hosts, private=private)
    return Starlette(routes=routes, middleware=[security], exception_handlers={HTTPException: _no_route})


async def _serve(services: Services, by_method: dict[str, Endpoint], request: Request) -> Response:
    endpoint = by_method.get(request.method) or by_method["GET"]
    if request.user.role not in endpoint.roles:
        return _too_low(request.user, endpoint.roles)
    try:
        given = await _body(request, endpoint.takes) if endpoint.method == "POST" else _query(request, endpoint.takes)
        result = await endpoint.handler(Asked(services, request.user, request.path_params.get("id", ""), given))
    except (ValueError, LookupError, msgspec.DecodeError) as error:
        return json_response({"error": str(error)}, 404 if isinstance(error, LookupError) else 400)
    except Refusal as refusal:
        return json_response({"error": refusal.message}, refusal.status)
    return result if isinstance(result, Response) else json_response({"ok": True} if result is None else result)


def _too_low(operator: Operator, roles: tuple[str, ...]) -> Response:
    return json_response({"error": f"this takes the role {' or '.join(roles)}, and yours is {operator.role}"}, 403)


async def _no_route(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    response = json_response({"error": error.detail}, error.status_code)
    response.headers.update(error.headers or {})
    return response


def _query(request: Request, shape: Any) -> Any:
    query, given = request.query_params, {}
    for field in (field for field in msgspec.structs.fields(shape) if field.name in query):
        given[field.name] = query.getlist(field.name) if field.default_factory is list else query[field.name]
    try:
        return msgspec.convert(given, shape)
    except msgspec.ValidationError as error:
        name = str(error).rpartition("$.")[2].rstrip("`")
        choices = get_args(shape.__annotations__[name])
        expected = "a day, written YYYY-MM-DD" if date in choices else " or ".join(choices)
        raise ValueError(f"{name} is {expected}") from None


async def _body(request: Request, shape: Any) -> Any:
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > _LARGEST_BODY:
            raise ValueError("the request is too large")
    return msgspec.json.decode(body or b"{}", type=shape)
