"""Logs one line for each request, and keeps the latest refusals for the dashboard."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from gateway.ledger.records import Refusals, Refused
from gateway.ledger.transaction import Transaction
from gateway.log import log
from gateway.money import as_number
from gateway.pipeline.values import Decision, GuardedCall
from gateway.refusal import Refusal
from gateway.runtime.context import Context

KEPT = 200
_MOST_UNLOGGED = 64


class DecisionLog:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._unsaved: deque[Refused] = deque(maxlen=KEPT)
        self._unlogged: list[tuple[Decision, float]] = []
        self.listeners: list[Callable[[list[tuple[Decision, float]]], None]] = []  # Each request with its seconds.

    def refused(self, call: GuardedCall, refusal: Refusal, id: str, *, shadow: bool = False) -> None:
        message, now = without_credential(refusal.message, call)[:400], self._context.ledger.now()
        provider, team = call.route.upstream.name, call.caller.team
        self._unsaved.append(Refused(id, now, provider, team, call.operation, refusal.reason, message, shadow))

    def finished(self, decision: Decision, seconds: float) -> None:
        """Those that finish in one turn of the loop are logged together, which takes much less time."""
        if not self._unlogged:
            asyncio.get_running_loop().call_soon(self.flush)
        self._unlogged.append((decision, seconds))
        if len(self._unlogged) >= _MOST_UNLOGGED:
            self.flush()

    def flush(self) -> None:
        finished, self._unlogged = self._unlogged, []
        info = log.info
        for decision, seconds in finished:
            info(decision.kind, **self._line(decision, seconds))
        for listener in self.listeners:
            listener(finished)

    def _line(self, decision: Decision, seconds: float) -> dict[str, object]:
        call, charge = decision.call, decision.charge
        line: dict[str, object] = {"provider": call.route.upstream.name, "status": decision.status}
        if call.operation:
            line["operation"] = call.operation
        else:
            line["route"] = without_credential(f"{call.method} {call.route.path}", call)[:200]
        if call.caller.team:
            line["team"], line["key"] = call.caller.team, call.caller.key
        if call.caller.labels:
            line["labels"] = call.caller.labels
        if decision.id:
            line["id"] = decision.id
        if charge:
            line["cost"], line["unit"] = as_number(charge.amount), charge.unit
        if charge and charge.estimated:
            line["estimated"] = True
        if charge and charge.above_hold:
            line["above_hold"] = as_number(charge.above_hold)
        if charge and charge.output_limit is not None:
            line["output_limit"] = charge.output_limit
        if decision.reason:
            line["reason"] = decision.reason
        if charge and charge.would_refuse:
            line["would_refuse"] = charge.would_refuse
        if decision.attempts > 1:
            line["attempts"] = decision.attempts
        line["ms"] = int(seconds * 10_000 + 0.5) / 10
        return line

    async def save(self) -> None:
        if self._unsaved:
            latest = list(self._unsaved)
            self._unsaved.clear()
            await self._context.ledger.run(_append, latest, wants=[(Refusals, "latest")])


def without_credential(text: str, call: GuardedCall) -> str:
    """A careless client may put its key in the path too."""
    credential = call.caller.credential
    if not credential:  # It was refused before the caller was known.
        with suppress(Refusal):
            credential = call.route.upstream.credentials.find(call.headers, call.query).decode("latin-1")
    return text.replace(credential, "***") if len(credential) >= 8 else text


def _append(tx: Transaction, latest: list[Refused]) -> None:
    refusals = tx.ensure(Refusals, "latest")
    refusals.latest = (refusals.latest + latest)[-KEPT:]
    tx.put(refusals)
