"""Priced calls with two labels and a budget for each user, against the same gateway's plain priced calls."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from statistics import median

from bench import load
from bench.load import PRICED
from bench.scale import resident
from bench.stage import Running, Stage, stop
from gateway.ledger.stores import open_store

USERS = 100_000
NEW_USERS = 1_000_000
LABELLED = replace(PRICED, key="users-key", users=USERS)


def ratio(gateway: Running, labelled: load.Load, rounds: int, seconds: int) -> str:
    kinds = PRICED, labelled
    rates = [[load.run([gateway.url], kind, 64, 2 * seconds).a_second for kind in kinds] for _ in range(rounds)]
    return f"{median(own / plain for plain, own in rates):.2f} times the plain priced rate"


def known_users(stage: Stage, rounds: int, seconds: int) -> None:
    gateway, calls = stage.gateway(stage.sqlite("users")), 0
    while calls < 2 * USERS:  # By then most users have an allowance.
        calls += load.run([gateway.url], LABELLED, 64, 10).calls
    print(f"Two labels and a budget for each of {USERS:,} users: {ratio(gateway, LABELLED, rounds, seconds)}.")


def new_users(stage: Stage, rounds: int, seconds: int) -> None:
    gateway, calls, always_new = stage.gateway(stage.sqlite("new-users")), 0, replace(LABELLED, users=10**13)
    for most in (NEW_USERS // 10, NEW_USERS):
        while calls < most:
            calls += load.run([gateway.url], always_new, 64, 10).calls
        size = resident(gateway)
        print(f"A new user on every call, after {calls:,}: {size}, and {ratio(gateway, always_new, rounds, seconds)}.")
    stop(gateway.process)
    new_budget(stage, stage.sqlite("new-users"))


def new_budget(stage: Stage, store: str) -> None:
    """Starts a gateway with one more budget for each user, which must first count what they have all spent."""
    edited, more = stage.folder / "new-budget.yaml", "budgets: [{limit: 9000000, per: year, each: user}]"
    edited.write_text(f"{stage.policy(1).read_text()}\n{more}")
    gateway = stage.gateway(store, policy=edited)
    peak = int(Path(f"/proc/{gateway.process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
    with closing(open_store(store)) as ledger:
        [(allowances,)] = ledger.query("SELECT COUNT(*) FROM creditgate_records WHERE key LIKE 'allowance/%'")
    took = f"{gateway.ready_after:.0f} s and at most {peak / 1e6:.0f} MB"
    print(f"A second budget for each of {allowances // 2:,} users is counted in {took}.")
