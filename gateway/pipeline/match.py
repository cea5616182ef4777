"""Step 1: from a request's method and path to a provider and one of its operations."""

from urllib.parse import quote

from msgspec import structs
from starlette.types import Scope

from gateway.pipeline.values import Request
from gateway.policy.costs import rows
from gateway.policy.routes import Match, normalise, readings, with_real_slashes
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy
from gateway.runtime.upstream import Route, Upstream

_MOST_REMEMBERED = 2048


def match(policy: CompiledPolicy, request: Request) -> Route:
    line = request.scope.get("method", "GET"), _own_path(request.scope)
    if (route := policy.matched.get(line)) is None:
        if len(policy.matched) >= _MOST_REMEMBERED:
            del policy.matched[next(iter(policy.matched))]
        route = policy.matched[line] = match_path(policy, *line)
    return route


def unmatched(policy: CompiledPolicy) -> Route:
    """It stands in for the route of a request whose path was refused."""
    return policy.first.route("", "/")


def match_path(policy: CompiledPolicy, method: str, raw_path: bytes) -> Route:
    segments, upstream, prefix = normalise(raw_path), policy.first, ""
    if segments and (first := readings(segments[:1])[0]) != segments[:1] and {*first[:1]} & upstream.reserved_names:
        segments = with_real_slashes(raw_path)  # The gateway's own part of a path is never data.
    # The user's own app is served at / alone, as its paths may begin with its name.
    if segments and segments[0] in policy.upstreams and (segments[0] != upstream.name or upstream.settings.base_url):
        upstream, prefix = policy.upstreams[segments[0]], f"/{segments.pop(0)}"
    path = "/" + "/".join(segments)
    if segments[:1] == ["_gateway"]:
        return structs.replace(upstream.route("", path), own_route="/".join(segments[1:]) or "/")
    route = _match_operation(upstream, method, segments, path)
    # Some APIs insist on a final slash. It is kept unless the policy spells the route without one.
    patterns = route.operation.route
    slash = segments and raw_path.endswith(b"/") and all(pattern.path.endswith(("/", "**")) for pattern in patterns)
    resources = upstream.resources.at(method, segments) if upstream.resources else None
    return structs.replace(route, path=path + "/" if slash else path, prefix=prefix, resources=resources)


def _match_operation(upstream: Upstream, method: str, segments: list[str], path: str) -> Route:
    """Where servers could read a path in several ways, the dearest reading counts and all must be allowed."""
    found: dict[str, Match | None] = {}
    for reading in readings(segments):
        lenient, exact = upstream.router.match(method, reading), upstream.router.match(method, reading, exact=True)
        for matched in (lenient, exact or lenient):
            found.setdefault(matched[0] if matched else "", matched)
    routes = [upstream.route(name, path, matched[1] if matched else ()) for name, matched in found.items()]
    route = _dearest([route for route in routes if route.priced]) or max(routes, key=lambda route: bool(route.name))
    others = tuple(name for name in found if name != route.name and (name or not route.priced))
    return structs.replace(route, others=others)


def _dearest(routes: list[Route]) -> Route | None:
    def costs_at_least(route: Route, other: Route) -> bool:
        pairs = [(own, theirs) for own in _prices(route) for theirs in _prices(other)]
        return route is other or (bool(pairs) and all(a >= b for pair in pairs for a, b in zip(*pair, strict=True)))

    dearest = next((route for route in routes if all(costs_at_least(route, other) for other in routes)), None)
    if routes and dearest is None:
        raise Refusal("bad_request", f"Servers read this path as either {routes[0].name} or {routes[1].name}.")
    return dearest


def _prices(route: Route) -> list[tuple[int, ...]]:
    found: list[tuple[int, ...]] = []
    for row in rows(route.operation.cost).values() if route.operation.cost else ():
        rates = row.per_million_tokens
        found.append(
            (row.per_call or 0, row.per_minute or 0, row.rate or 0, *((rates.input, rates.output) if rates else (0, 0)))
        )
    return found


def _own_path(scope: Scope) -> bytes:
    """The path as it was sent, less the prefix that the app is mounted at, which its router leaves out too."""
    path, root = scope["path"], scope.get("root_path")
    raw: bytes = scope.get("raw_path") or b""
    if root and f"{path}/".startswith(f"{root}/"):
        is_as_sent = raw.startswith(quote(root).encode() + b"/")
        return raw.removeprefix(quote(root).encode()) if is_as_sent else quote(path.removeprefix(root)).encode()
    return raw or quote(path).encode()
