"""Made d096759.db, .sql and .json, with that commit's own gateway, commands, sandbox and test rig.

    git worktree add --detach ../old d096759 && make -C ../old .venv/installed
    ../old/.venv/bin/python tests/ledger/stores/ledgers/make_d096759.py

Only the clock is replaced, so that four days pass in seconds. Each ledger is copied while its gateway is serving, so it
is what a kill would have left. The keys in the JSON file open nothing but these ledgers.
"""

import asyncio
import io
import json
import os
import runpy
import sqlite3
import subprocess
import tempfile
from contextlib import closing, redirect_stdout
from functools import partial
from pathlib import Path
from unittest.mock import patch

from gateway.cli import app, shared
from tests.support.clock import START
from tests.support.rig import GENERATE, Rig, until

HERE = Path(__file__).parent
DAY = 86400
POLICY = """
timezone: Asia/Kolkata
providers:
  bithuman: {base_url: $bithuman, secret: $secret, budgets: [{limit: 50000, per: month}]}
teams:
  research: {keys: [research-key], budgets: [{limit: 5000, per: month}, {limit: 100 USD, per: week}]}
  design: {keys: [design-key], budgets: [{limit: 500, per: day}]}
  support: {keys: [support-key], budgets: [{limit: 600, per: day}], max_sessions: 1}
  interns: {keys: [interns-key], budgets: [{limit: 1000, per: month}]}
"""
SESSION = {"mode": "gpu", "agent_id": "A1", "model": "essence-2", "room_name": "room-1"}
SESSION |= {"livekit_url": "wss://livekit.invalid", "livekit_token": "token"}
QUESTIONS = [
    "status",
    "keys list",
    "actions",
    "report --by team",
    "report --by day",
    "report --by day,team",
    "report --by team,key,operation",
    "report --by team --since 2026-12-19 --until 2026-12-20",
]


def command(rig, line):
    on_the_rigs_clock = partial(shared.transaction, clock=rig.clock)
    with patch.object(shared, "transaction", on_the_rigs_clock), redirect_stdout(io.StringIO()) as printed:
        app([*line.split(), "--json", "--store", rig.store], standalone_mode=False)
    return json.loads(printed.getvalue())


async def live(rig, save):
    rig.clock.time = START - 3 * DAY
    box = await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(POLICY)

    async def generate(key, status=200, headers=None, **body):
        reply = await gateway.generate(key, headers, **{"model": "essence-1"} | body)
        assert reply.status_code == status, reply.text
        await rig.clock.settle()
        return reply

    async def next_day(at):
        await rig.clock.advance(35)
        await rig.clock.jump_to(at)
        await rig.clock.advance(2)

    keys = {}
    for name, flags in {"plain": "", "capped": "--budget 600", "revoked": ""}.items():
        keys[name] = command(rig, f"keys create research --name {name} {flags}")["key"]
        await rig.clock.advance(3)
    for key in (*keys.values(), "interns-key"):
        await generate(key)

    await next_day(START - 2 * DAY)
    command(rig, "keys revoke revoked")
    await generate("design-key", model="essence-2")
    box.configure(job_outcome="failed")
    await generate("research-key")
    box.configure(job_outcome="ready")

    await next_day(START - DAY + 9 * 3600)  # In the policy's zone, though not in UTC, the last day has begun.
    await generate("research-key")
    box.fail(path=GENERATE, status=500)
    await generate("research-key", 500)

    await next_day(START)
    command(rig, "pause interns")
    await rig.clock.advance(1)
    command(rig, "grant design 250")
    await generate("design-key", model="essence-2")
    await generate("design-key", 402, model="essence-2")
    first = await generate("research-key", headers={"idempotency-key": "once"})
    box.fail(path=GENERATE, status=500)
    await generate("research-key", 500, model="essence-2")
    await rig.clock.advance(35)

    box.configure(job_seconds=3600)
    for agent in ("will-fail", "will-succeed"):
        await generate("research-key", agent_id=agent)
    began, balance = rig.clock.now(), int(box.balance)
    assert (await gateway.post("/v1/runtime-tokens/request", "support-key", **SESSION)).status_code == 200
    await rig.clock.advance(50)

    box.fail(path=GENERATE, delay=3)
    arrived = box.count("POST", GENERATE)
    in_flight = asyncio.create_task(generate("research-key"))
    await until(lambda: box.count("POST", GENERATE) > arrived)
    await rig.clock.settle()
    said = {question: command(rig, question) for question in QUESTIONS}
    save()
    assert not in_flight.done()
    await in_flight
    session = {"request": SESSION, "began": began, "balance_before": balance}
    return {"now": rig.clock.now(), "keys": keys, "first_reply": first.json(), "session": session, "said": said}


async def make(folder, store, save):
    rig = Rig(folder, store)
    try:
        return await live(rig, save)
    finally:
        await rig.close()


def save_sqlite(file):
    (HERE / "d096759.db").unlink(missing_ok=True)
    with closing(sqlite3.connect(file)) as source, closing(sqlite3.connect(HERE / "d096759.db")) as copy:
        source.backup(copy)
        copy.execute("VACUUM")


def save_postgres(server):
    dump = server.programs / "pg_dump", "--inserts", "--no-owner", "--no-privileges", server.url()
    lines = subprocess.run(dump, check=True, capture_output=True, text=True).stdout.splitlines(keepends=True)
    # Only psql understands a line that begins with a backslash.
    (HERE / "d096759.sql").write_text("".join(line for line in lines if not line.startswith("\\")))


def main():
    os.environ["LOGNAME"] = "ada"
    # Here `tests` is the old commit's package, which has no such module.
    postgres = runpy.run_path(str(HERE.parents[2] / "support/postgres.py"))["Postgres"]
    with tempfile.TemporaryDirectory() as name, postgres() as server:
        file = Path(name, "ledger.db")
        facts = {
            "policy": POLICY,
            "sqlite": asyncio.run(make(file.parent, f"sqlite:///{file}", partial(save_sqlite, file))),
            "postgresql": asyncio.run(make(file.parent, server.url(), partial(save_postgres, server))),
        }
    (HERE / "d096759.json").write_text(json.dumps(facts, indent=1) + "\n")


if __name__ == "__main__":
    main()
