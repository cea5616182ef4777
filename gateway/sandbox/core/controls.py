"""Offers a stand-in's Python controls over HTTP: a JSON body holds the method's arguments."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from pydantic import validate_call
from starlette.responses import Response

from gateway.sandbox.core.account import Account, Session
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused, json_reply
from gateway.sandbox.core.settings import explained

Controls = Mapping[str, Callable[..., object]]


def is_control(path: str) -> bool:
    return path == "/_sandbox" or path.startswith("/_sandbox/")


def run_control(controls: Controls, call: Call) -> Response:
    control = controls.get(f"{call.record.method} {call.record.path}")
    if control is None:
        return json_reply({"error": f"No such control; there are {', '.join(controls)}"}, 404)
    try:
        with explained():
            result = validate_call(control)(**call.fields)
    except (Refused, ValueError) as error:
        return json_reply({"error": str(error)}, 400)
    return json_reply(result.summary() if isinstance(result, Session) else result or {"ok": True})


@contextmanager
def steering(account: Account) -> Iterator[None]:
    """Lock the account for a control, and report what the provider would refuse as bad input."""
    with account:
        try:
            yield
        except Refused as refusal:
            raise ValueError(refusal.message) from None
