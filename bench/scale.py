"""Start-up, memory, open streams, and a large policy with a large ledger."""

import asyncio
import itertools
import os
import subprocess
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from statistics import median

import psutil

from bench import load
from bench.load import FREE, PRICED, REFUSED
from bench.stage import COMMAND, TOKEN, Running, Stage, fetch, stop
from gateway import load_policy
from gateway.billing import Outcome
from gateway.ledger.admission import admit
from gateway.ledger.records import Hold, Payer, new_id
from gateway.ledger.settlement import settle
from gateway.ledger.stores import open_store, usage
from gateway.ledger.transaction import transaction
from gateway.money import ONE
from gateway.runtime.compiled_policy import CompiledPolicy
from tests.support.history import add_history

TEAMS = 10_000
HISTORY_TEAMS = 100
ENTRIES = 1_000_000
DAYS = 30
CALLS = 1_000_000
STREAMS = 2000


def resident(running: Running) -> str:
    return f"{psutil.Process(running.process.pid).memory_info().rss / 1e6:.0f} MB"


def start_up(stage: Stage) -> None:
    times = []
    for attempt in range(5):
        gateway = stage.gateway(stage.sqlite(f"start-{attempt}"))
        times.append(gateway.ready_after)
        stop(gateway.process)
    print(f"Ready after {median(times):.2f} s (median of five, each on a new ledger).")


def memory(stage: Stage) -> None:
    gateway, calls, readings = stage.gateway(stage.sqlite("memory")), 0, []
    for kind in itertools.cycle((FREE, PRICED, REFUSED)):
        calls += load.run([gateway.url], kind, 64, 2).calls
        if calls >= CALLS * (len(readings) + 1) // 5:
            readings.append(f"{resident(gateway)} after {calls:,}")
        if calls >= CALLS:
            break
    print(f"Resident over free, priced and refused calls: {'; '.join(readings)}.")
    stop(gateway.process)


async def streams(stage: Stage) -> None:
    finish = asyncio.Event()

    async def provider(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if b"/v1/tts" in await reader.readuntil(b"\r\n\r\n"):
            writer.write(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n5\r\nfirst\r\n")
            await finish.wait()
            writer.write(b"4\r\nlast\r\n0\r\n\r\n")
        writer.close()

    async def caller(port: str, opened: asyncio.Barrier) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(b"POST /v1/tts HTTP/1.1\r\nhost: gateway\r\napi-secret: key-0\r\ncontent-length: 0\r\n\r\n")
        await reader.readuntil(b"first")
        await opened.wait()
        await reader.readuntil(b"last\r\n0\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(provider, "127.0.0.1", 0, backlog=STREAMS) as server:
        upstream = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        gateway, opened = stage.gateway(stage.sqlite("streams"), upstream=upstream), asyncio.Barrier(STREAMS + 1)
        async with asyncio.timeout(120), asyncio.TaskGroup() as callers:
            for _ in range(STREAMS):
                callers.create_task(caller(gateway.url.rpartition(":")[2], opened))
            await opened.wait()
            size = resident(gateway)
            finish.set()
    print(f"{STREAMS:,} streams were open at once, in {size}, and all ended whole.")
    stop(gateway.process)


def fill(stage: Stage, store: str) -> None:
    """A month of calls by all teams in turn, written by the ledger's own rules."""
    rules, calls, now = CompiledPolicy(load_policy(stage.policy(TEAMS))), ENTRIES // 2, time.time()
    with closing(open_store(store)) as opened:
        for first in range(0, calls, TEAMS * 2):
            with transaction(opened, write=True) as tx:
                for n in range(first, first + TEAMS * 2):
                    tx.now = now - DAYS * 86400 * (1 - n / calls)
                    payer = Payer("bithuman", "bithuman/u-1", f"team-{n % TEAMS}")
                    hold = Hold(id=new_id(), payer=payer, operation="agent.generate", unit="credits", amount=250 * ONE)
                    hold.usd_rate = ONE // 100
                    admit(tx, hold, rules.limits("bithuman", payer.team, ()), 60)
                    settle(tx, hold.id, Outcome("post"))
        while usage.roll_up(opened, now):  # A running gateway would have done this.
            pass


def timed(action: Callable[[], object]) -> str:
    times = []
    for _ in range(5):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return f"{median(times):.2f} s"


def large(stage: Stage, rounds: int, seconds: int) -> None:
    fill(stage, store := stage.sqlite("large"))
    small, big = stage.gateway(stage.sqlite("small")), stage.gateway(store, teams=TEAMS)
    print(f"With {TEAMS:,} teams and {ENTRIES:,} entries: ready after {big.ready_after:.1f} s, in {resident(big)}.")
    for name, kind, teams in (("Free", FREE, TEAMS), ("Priced", PRICED, 1), ("Priced", PRICED, TEAMS)):
        runs = (small, kind), (big, replace(kind, teams=teams))
        rates = [[load.run([one.url], calls, 64, 2 * seconds).a_second for one, calls in runs] for _ in range(rounds)]
        ratio = median(with_big / with_small for with_small, with_big in rates)
        print(f"  {name} calls from {teams:,} of them: {ratio:.2f} times the rate with one team and a new ledger.")
    for path in ("overview", "chart?span=day"):
        print(f"  /api/{path}: {timed(partial(fetch, f'{big.admin}/api/{path}', authorization=f'Bearer {TOKEN}'))}")
    print(f"  status: {timed(partial(subprocess.check_output, [COMMAND, 'status', '--store', store]))}")


def history(stage: Stage, rounds: int, seconds: int) -> None:
    """The same month of calls by a hundred teams, alone and after nine more like it."""
    now, ledgers = time.time(), {months: stage.sqlite(f"history-{months}") for months in (1, 10)}
    for months, store in ledgers.items():
        with closing(open_store(store)) as opened:
            since = now - months * DAYS * 86400
            add_history(opened, calls=months * ENTRIES // 2, since=since, until=now, teams=HISTORY_TEAMS)
    os.sync()
    first_day, figures = (
        datetime.fromtimestamp(now, UTC).date() - timedelta(days=DAYS - 1),
        {months: [] for months in ledgers},
    )
    for months in [*ledgers] * rounds:
        gateway = stage.gateway(ledgers[months], teams=HISTORY_TEAMS)
        call, began = load.run([gateway.url], PRICED, 1, seconds).median_ms, time.perf_counter()
        fetch(f"{gateway.admin}/api/report?by=day,team&since={first_day}", authorization=f"Bearer {TOKEN}")
        report = time.perf_counter() - began
        figures[months].append(
            (gateway.ready_after, call, report, psutil.Process(gateway.process.pid).memory_info().rss / 1e6)
        )
        stop(gateway.process)
    for months, runs in figures.items():
        ready, call, report, size = map(median, zip(*runs, strict=True))
        print(
            f"{months * ENTRIES:,} entries: ready after {ready:.2f} s; a priced call {call:.2f} ms; "
            f"a month's report by day and team {report:.2f} s; then {size:.0f} MB resident."
        )
