"""Finds the ids of stored things in a request."""

from collections.abc import Callable, Iterator
from typing import Any

from starlette.responses import Response

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.routing import Handler
from gateway.sandbox.metered.settings import MeteredSettings

# These objects hold the caller's own data, where a name means nothing to the provider.
OWN_DATA = ("metadata", "parameters", "schema", "input_schema", "input", "args", "response")


def ids_named(value: object, *names: str) -> Iterator[str]:
    """Every string at any depth that is under one of `names`, alone or in a list."""
    if isinstance(value, list):
        for each in value:
            yield from ids_named(each, *names)
    elif isinstance(value, dict):
        for name, child in value.items():
            if name in names:
                yield from (each for each in (child if isinstance(child, list) else [child]) if isinstance(each, str))
            elif not (name in OWN_DATA and isinstance(child, dict)):
                yield from ids_named(child, *names)


def checking(settings: MeteredSettings, check: Callable[[Json], None], handler: Handler) -> Handler:
    """Have `check` look at a request first, while `checks_ids` is set."""

    def checked(call: Call) -> Response | Json | list[Any]:
        if settings.checks_ids:
            check(call.fields)
        return handler(call)

    return checked
