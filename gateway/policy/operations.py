"""An operation: its routes, its cost, and what it starts."""

from typing import Annotated

from pydantic import AfterValidator, Field

from gateway.policy.costs import CostOrNumber
from gateway.policy.routes import RoutePattern, Router
from gateway.policy.section import Section
from gateway.policy.values import Count, Duration, RouteText, Some, Text


def _by_id(route: RoutePattern) -> RoutePattern:
    if route.method == "*" or route.parts != ("id",) or "**" in route.path:
        raise ValueError("write a method and a path whose one variable part is {id}, like GET /v1/things/{id}")
    return route


RouteById = Annotated[RouteText, AfterValidator(_by_id)]


class JobSpec(Section):
    """Work that goes on after the reply. Fields are dotted paths into a reply's JSON."""

    id: Text
    poll: RouteById
    status: Text
    done: Some[Text]
    failed: Some[Text] = Field(default=[], description="A job that reaches one of these is refunded.")


class SessionSpec(Section):
    """A session that is billed by the minute until it is ended."""

    id: Text
    end: RouteById
    step: Duration = Field(default=0, description="The length of time that the provider rounds up to.")
    poll: RouteById | None = Field(default=None, description="Where to see that it has ended by itself.")
    status: Text | None = None
    done: Some[Text] = []


class Operation(Section):
    route: Some[RouteText] = []
    cost: CostOrNumber | None = None
    cost_field: Text | None = Field(default=None, description="The field of the reply's JSON with the real cost.")
    job: JobSpec | None = None
    session: SessionSpec | None = None
    hold_minutes: Count = Field(default=1, description="Minutes to hold, where a single call is priced by the minute.")
    deny: bool = Field(default=False, description="Refuse it to gateway keys.")
    account_wide: bool = Field(default=False, description="It covers all teams, so `isolate` refuses it.")
    needs_price: bool = Field(default=False, description="Refuse it to gateway keys while it has no cost.")
    public: bool = Field(default=False, description="It works without a credential.")
    idempotent: bool = Field(default=False, description="The provider honours Idempotency-Key.")
    cache: Duration = 0
    overridable: bool = Field(default=False, description="In a profile: a policy's own routes win over these.")

    def later_routes(self) -> dict[str, RoutePattern]:
        """The routes by which what it starts is polled or ended."""
        spec = self.job or self.session
        routes = {"poll": spec.poll if spec else None, "end": self.session.end if self.session else None}
        return {action: route for action, route in routes.items() if route}


def with_later_routes(operations: dict[str, Operation]) -> dict[str, Operation]:
    """A job's or a session's routes become free operations, NAME.poll and NAME.end, unless they are listed."""
    listed = {route.shape for operation in operations.values() for route in operation.route}
    added = {}
    for name, operation in operations.items():
        for action, route in operation.later_routes().items():
            if route.shape not in listed:
                listed.add(route.shape)
                added[f"{name}.{action}"] = Operation.model_construct(route=[route])
    return operations | {name: operation for name, operation in added.items() if name not in operations}


def less_overridden(shipped: dict[str, Operation], own: dict[str, Operation]) -> dict[str, Operation]:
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
