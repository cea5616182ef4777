"""Matches a call to a route, from a table such as {"GET /v1/video/{id}": handler}."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from starlette.responses import Response
from starlette.routing import compile_path

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused

# Handlers never await, so each one sees and changes the account in a single step.
Handler = Callable[[Call], Response | Json | list[Any]]
Routes = Mapping[str, Handler]


@dataclass(frozen=True, slots=True)
class Route:
    pattern: str
    handler: Handler


class Router:
    def __init__(self, routes: Routes) -> None:
        self._literal: dict[tuple[str, str], Route] = {}
        self._patterns = []
        for line, handler in routes.items():
            method, pattern = line.split()
            if "{" in pattern or method == "*":
                self._patterns.append((method, compile_path(pattern)[0], Route(pattern, handler)))
            else:
                self._literal[method, pattern] = Route(pattern, handler)

    def match(self, call: Call) -> Route:
        if route := self._literal.get((call.record.method, call.record.path)):
            return route
        for method, regex, route in self._patterns:
            if method in ("*", call.record.method) and (found := regex.fullmatch(call.record.path)):
                call.params = found.groupdict()
                return route
        return Route("(unknown)", _not_found)


def always(reply: Json) -> Handler:
    return lambda _: reply


def reached(call: Call) -> Json:
    """Stands in for a dangerous route: it does nothing but show that the call got through."""
    return {"success": True, "reached": f"{call.record.method} {call.record.path}"}


def _not_found(call: Call) -> Json:
    raise Refused(404, f"No route for {call.record.method} {call.record.path}")
