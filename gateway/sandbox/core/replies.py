"""Replies and refusals, before a provider gives them its own shape."""

import json
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from starlette.responses import Response

Json = dict[str, Any]


class Refused(Exception):
    """Raised by a route to answer with an error. With no `code`, the provider picks one by status."""

    def __init__(self, status: int, message: str, code: str | None = None, retry_after: object = None) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.code = code
        self.headers = {} if retry_after is None else {"Retry-After": str(retry_after)}


def to_json(content: object) -> str:
    return json.dumps(content, default=_number, separators=(",", ":"))


def json_reply(content: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(to_json(content), status, headers, "application/json")


def _number(amount: Decimal) -> int | float:
    return int(amount) if amount == amount.to_integral_value() else float(amount)
