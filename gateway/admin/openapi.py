"""The admin API's OpenAPI description, made from the same table that serves it."""

from collections.abc import Awaitable, Callable
from importlib.metadata import version
from typing import Any

import msgspec
from msgspec import Struct

from gateway.admin import shapes

Handler = Callable[..., Awaitable[Any]]

_ERRORS = {
    400: "The request is not valid.",
    401: "The token is missing or wrong.",
    403: "The token's role may not do this, or the request came from another site.",
    404: "There is no such team, key, token, session or call.",
    503: "The ledger or the identity provider cannot be reached.",
}


class Endpoint(Struct, frozen=True):
    method: str
    path: str
    roles: tuple[str, ...]
    takes: Any  # The body of a POST, or else the query.
    returns: Any
    handler: Handler


def description(endpoints: list[Endpoint]) -> dict[str, Any]:
    types = [shapes.Error, *(own.returns for own in endpoints), *(own.takes for own in endpoints)]
    found, components = msgspec.json.schema_components(types, ref_template="#/components/schemas/{name}")
    schemas, paths = dict(zip(types, found, strict=True)), dict[str, dict[str, Any]]()
    errors = {str(status): {"description": text, **_json(schemas[shapes.Error])} for status, text in _ERRORS.items()}
    for own in endpoints:
        takes = components[own.takes.__name__]
        operation: dict[str, Any] = {
            "operationId": own.handler.__name__,
            "summary": own.handler.__doc__,
            "description": f"Roles: {', '.join(own.roles)}.",
            "parameters": [_parameter("id", "path", {"type": "string"})] * ("{id}" in own.path),
            "responses": {"200": {"description": "Done.", **_json(schemas[own.returns])}, **errors},
        }
        if own.method == "POST":
            operation["requestBody"] = {"required": bool(takes["required"]), **_json(schemas[own.takes])}
        else:
            operation["parameters"] += [
                _parameter(name, "query", schema) for name, schema in takes["properties"].items()
            ]
        if "format" in takes["properties"]:
            operation["responses"]["200"]["content"]["text/csv"] = {"schema": {"type": "string"}}
        paths.setdefault(f"/api{own.path}", {})[own.method.lower()] = operation
    return {
        "openapi": "3.1.0",
        "info": {"title": "creditgate admin API", "version": version("creditgate")},
        "security": [{"token": []}],
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }


def _json(schema: dict[str, Any]) -> dict[str, Any]:
    return {"content": {"application/json": {"schema": schema}}}


def _parameter(name: str, place: str, schema: dict[str, Any]) -> dict[str, Any]:
    schema = next((own for own in schema.get("anyOf", ()) if own["type"] != "null"), schema)  # A query has no null.
    return {"name": name, "in": place, "required": place == "path", "schema": schema}
