"""Sessions that a policy describes."""

import math
from typing import Any

from gateway.billing import HOSTED, ProviderSession, SessionState
from gateway.documents import field_text
from gateway.money import read_cost
from gateway.policy.operations import Operation, SessionSpec
from gateway.policy.schema import Provider
from gateway.pricing.fields import as_text
from gateway.pricing.usage import reply_field
from gateway.providers.api import Api, ApiError, by_id
from gateway.providers.calls import Call, Intent, NewSession, Reply, SessionId, plain_intent


class GenericSessions:
    session_reads_a_minute = 60

    def __init__(self, settings: Provider) -> None:
        self._operations = settings.operations
        # By the operation that polls or ends a session: which of the two it does, and what starts that session.
        self._later = {
            (settings.operation_at(route), route.method): (action, operation)
            for operation in settings.operations.values()
            if operation.session
            for action, route in operation.later_routes().items()
        }

    def intent(self, call: Call) -> Intent:
        operation = self._operations.get(call.operation)
        if operation and operation.session and not call.is_websocket:
            return Intent("start", session=NewSession(HOSTED, step=math.ceil(operation.session.step)))
        if (call.operation, call.method) in self._later and call.ids:
            return Intent("free", session_id=call.ids[-1])
        return plain_intent(call)

    def started(self, call: Call, reply: Reply) -> tuple[str, str]:
        return as_text(reply_field(reply.document, {}, _spec(self._operations.get(call.operation)).id)), ""

    def session_state(self, call: Call, reply: Reply) -> SessionState:
        action, operation = self._later[call.operation, call.method]
        return _state(operation, reply.document, ended=action == "end")

    async def read_session(self, api: Api, session: SessionId) -> SessionState | None:
        operation = self._operations.get(session.operation)
        if operation is None or (poll := _spec(operation).poll) is None:
            return None
        return _state(operation, await by_id(api, poll, session.ref), ended=False)

    async def end_session(self, api: Api, session: SessionId) -> SessionState:
        end = _spec(self._operations.get(session.operation)).end
        return _state(self._operations[session.operation], await by_id(api, end, session.ref), ended=True)

    async def list_sessions(self, api: Api, *, recent: bool = False) -> list[ProviderSession]:
        raise ApiError("the policy names no list of sessions")


def _spec(operation: Operation | None) -> SessionSpec:
    if operation is None or operation.session is None:
        raise ApiError("the policy no longer says how to reach this session")
    return operation.session


def _state(operation: Operation, document: Any, *, ended: bool) -> SessionState:
    spec = _spec(operation)
    cost = read_cost(reply_field(document, {}, operation.cost_field)) if operation.cost_field else None
    return SessionState(ended or field_text(document, spec.status or "") in spec.done, cost)
