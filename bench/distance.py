"""Priced calls with PostgreSQL behind a link that delays them. There is one team and one account.

The replicas may use every core here, as four of them on one would measure that core and not the ledger.
"""

import json
import subprocess
import sys
from statistics import median

from bench import load
from bench.load import PRICED
from bench.stage import LOAD_CORE, Stage, pinned, stop

REPLICAS = 4


def behind_link(stage: Stage, store: str, round_trip: float) -> tuple[list[str], float]:
    """The replicas' addresses, and the milliseconds that `SELECT 1` really takes through their link."""
    command = pinned(LOAD_CORE, sys.executable, "-m", "tests.support.link", store, "--round-trip", round_trip)
    link = stage.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
    stage.callback(stop, link)
    said = json.loads(link.stdout.readline())
    urls = [stage.gateway(said["url"], core=None).url for _ in range(REPLICAS)]
    load.run(urls, PRICED, 2 * REPLICAS, 2)  # This warms them up.
    return urls, said["round_trip"] * 1000


def far(stage: Stage, seconds: int) -> None:
    urls, round_trip = behind_link(stage, stage.postgres(), 0.02)
    for name, some in (("one caller", urls[:1]), ("four replicas with one caller each", urls)):
        taken = load.run(some, PRICED, len(some), 10 * seconds).median_ms  # Of several, this is the slowest median.
        print(f"{round_trip:.1f} ms away, {name}: a median of {taken:.1f} ms, or {taken / round_trip:.2f} round trips.")


def near(stage: Stage, rounds: int, seconds: int) -> None:
    urls, round_trip = behind_link(stage, stage.postgres(), 0.002)
    rates = [[load.run(some, PRICED, 64, 2 * seconds).a_second for some in (urls[:1], urls)] for _ in range(rounds)]
    one, four = map(median, zip(*rates, strict=True))
    ratio = median(together / alone for alone, together in rates)
    together = f"four {four:,.0f}, or {ratio:.2f} times"
    print(f"{round_trip:.1f} ms away, 64 connections: one replica {one:,.0f} calls a second, and {together}.")
