"""`creditgate run`: a gateway that lives as long as one command."""

import asyncio
import logging
import os
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from gateway import labels
from gateway.ledger import leases, meters
from gateway.ledger.records import Hold
from gateway.ledger.stores import usage
from gateway.ledger.transaction import Transaction
from gateway.ledger.windows import FOREVER
from gateway.log import configure_logging, output
from gateway.money import ONE, USD, divide_up, format_amount
from gateway.pipeline.middleware import create_app
from gateway.pipeline.services import Services
from gateway.pipeline.values import Decision
from gateway.policy.for_run import WHOLE_URL
from gateway.policy.schema import Policy
from gateway.refusal import OperatorError, Refusal
from gateway.server.child import Child, hold_signals
from gateway.server.listener import Server, listen, url_of

STOP_AFTER_SECONDS = 10  # A command is stopped once it has been refused for this long, and this many times.
STOP_AFTER_REFUSALS = 5
_KILL_AFTER = 5
_PATIENCE = 15


def run_command(command: list[str], policy: Policy, store: str | None, *, keep_going: bool) -> tuple[int, list[str]]:
    """Returns the command's exit status, and what to tell its user."""
    if sys.platform == "win32":
        raise OperatorError("`run` needs Linux or macOS; use `serve --budget` here")
    import uvloop

    hold_signals()
    configure_logging(logging.ERROR)
    try:
        return uvloop.run(_run(command, policy, store, keep_going))
    finally:
        output.flush()


async def _run(command: list[str], policy: Policy, store: str | None, keep_going: bool) -> tuple[int, list[str]]:
    app, listener = create_app(policy, store=store), listen("127.0.0.1", 0, "")
    services, server = await app.start(), Server(app)
    began, refusals = services.context.ledger.now(), _Refusals()
    services.decisions.listeners.append(refusals.count)
    await server.start(listener)
    try:
        try:
            child = Child(command, _environment(policy, url_of(listener)))
        except OSError as error:
            return 127 if isinstance(error, FileNotFoundError) else 126, [f"cannot run {command[0]}: {error.strerror}"]
        stopping = None if keep_going else services.context.spawn(refusals.stop_if_endless(child))
        status = await asyncio.to_thread(child.wait)
        if stopping and refusals.endless.is_set():
            await stopping  # What the command started may outlive it.
        elif stopping:
            stopping.cancel()
        return status, await _finish(services, began) + refusals.summary()
    finally:
        await server.stop()


def _environment(policy: Policy, url: str) -> dict[str, str]:
    environment = {**os.environ, "CREDITGATE_URL": url, "CREDITGATE_RUN": policy.run}
    for number, (name, provider) in reversed(list(enumerate(policy.providers.items()))):
        for variable, slash, path in (variable.partition("/") for variable in provider.base_url_variables):
            if os.environ.get(variable, "").rstrip("/").endswith(WHOLE_URL):
                slash, path = "", WHOLE_URL
            environment[variable] = f"{url}{f'/{name}' if number else ''}{slash}{path}"
    if any(name.lower() in ("http_proxy", "all_proxy") for name in environment):
        for name in [name for name in ("no_proxy", "NO_PROXY") if name in environment] or ["no_proxy"]:
            if environment.get(name) != "*":
                environment[name] = f"127.0.0.1,{environment.get(name, '')}".rstrip(",")
    return environment


class _Refusals:
    def __init__(self) -> None:
        self._reasons: Counter[str] = Counter()
        self._in_a_row, self._since = 0, 0.0
        self.endless = asyncio.Event()

    def count(self, finished: list[tuple[Decision, float]]) -> None:
        for decision, _ in finished:
            self._count(decision)

    def _count(self, decision: Decision) -> None:
        if decision.kind == "refused":
            self._reasons[decision.reason] += 1
        if decision.charge:
            self._in_a_row = 0
        elif decision.reason in ("shared_budget", "call_limit"):
            self._in_a_row, self._since = self._in_a_row + 1, self._since if self._in_a_row else decision.call.at
            if self._in_a_row >= STOP_AFTER_REFUSALS and decision.call.at - self._since >= STOP_AFTER_SECONDS:
                self.endless.set()

    async def stop_if_endless(self, child: Child) -> None:
        await self.endless.wait()
        await child.stop(_KILL_AFTER)

    def summary(self) -> list[str]:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self._reasons.most_common())
        stopped = ["the command kept calling after its budget ran out"] if self.endless.is_set() else []
        return [f"refused {_counted(self._reasons.total(), 'call')}" + (f": {reasons}" if reasons else ""), *stopped]


async def _finish(services: Services, began: float) -> list[str]:
    ledger, me, run = services.context.ledger, services.context.replica, services.context.policy.settings.run
    await _until(lambda: not services.in_flight)  # A start that is in flight may yet open a session.
    services.decisions.flush()
    try:
        stopped = await ledger.run(_stop_sessions, me, run)
        for session in services.sessions.live.values():
            session.wake.set()
        await _until(lambda: not services.sessions.live)
        return await ledger.read(_spending, run, began, stopped)
    except Refusal as refusal:
        return [f"run {run}: {refusal.message}"]


async def _until(is_done: Callable[[], bool]) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_PATIENCE):
            while not is_done():  # noqa: ASYNC110 (nothing else needs an event for it)
                await asyncio.sleep(0.02)


def _own_holds(tx: Transaction, run: str) -> list[Hold]:
    return [hold for hold in tx.watched_holds() if labels.value_in(hold.payer.labels, "run") == run]


def _stop_sessions(tx: Transaction, me: str, run: str) -> int:
    live = [hold for hold in _own_holds(tx, run) if hold.state == "live"]
    for hold in live:
        if hold.owner == me:
            meters.mark_stopping(tx, hold.id, "run_ended")
        else:
            leases.close(tx, hold)
    return len(live)


def _spending(tx: Transaction, run: str, began: float, stopped: int) -> list[str]:
    rows = usage.sums(tx.store, int(began) // usage.QUARTER * usage.QUARTER, FOREVER, (f"{usage.LABEL}run",))
    spent = []
    for row in (row for row in rows if labels.value_in(row.labels, "run") == run and (row.calls or row.spent)):
        usd = f" ({format_amount(divide_up(row.spent * row.usd_rate, ONE))} USD)" * bool(
            row.unit != USD and row.usd_rate
        )
        spent.append(f"{format_amount(row.spent)} {row.unit}{usd} at {row.provider} in {_counted(row.calls, 'call')}")
    states = Counter(hold.state for hold in _own_holds(tx, run))
    notes = {
        "ended {} that the command left running": (stopped - states["live"], "session"),
        "could not end {}; see `creditgate sessions`": (states["live"], "session"),
        "{} may yet be refunded": (states["job"], "unfinished job"),
        "counted {} as spent; see `creditgate status`": (states["uncertain"] + states["held"], "uncertain charge"),
        "{} can still start a session that no budget limits": (states["permit"], "minted token"),
    }
    return [
        f"run {run} spent {'; '.join(spent) or 'nothing'}",
        *(text.format(_counted(count, noun)) for text, (count, noun) in notes.items() if count > 0),
    ]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
