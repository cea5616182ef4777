"""`python -m tests.ledger.stores.make_ledger` writes the sample ledger of the present schema version.

Run it when a version is added. The files of released versions are never made again.
"""

import asyncio
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from gateway.admin import grants, key_actions, named_tokens
from gateway.ledger.notices import notify
from gateway.ledger.records import Record, Resource, UnattributedSession
from gateway.ledger.stores.schema import MIGRATIONS
from gateway.ledger.transaction import Transaction
from gateway.money import ONE, Quantity
from gateway.policy.loading import parse_budget
from tests.ledger.stores.scenes import crash, policy, start_session
from tests.support.clock import START
from tests.support.rig import GENERATE, Rig

FOLDER = Path(__file__).with_name("ledgers")


def record_kinds(parent=Record):
    """Every kind of record, by its table."""
    kinds = {}
    for kind in parent.__subclasses__():
        kinds |= {kind.table: kind} | record_kinds(kind)
    return kinds


async def _live_a_little(rig):
    box = await rig.sandbox(balance=10_000, job_outcome="failed")
    more = "was: r-and-d, budgets: [{limit: 9000, per: 5h, each: user}, "
    gateway = await rig.gateway(policy(limit=2000).replace("budgets: [", more))
    await gateway.generate("k")  # refunded
    await start_session(gateway)
    await gateway.post("/v1/runtime-tokens/request", "k", agent_id="A1", transaction_id="self-hosted-1")
    await gateway.post("/v1/embed-tokens/request", "k", agent_id="A1", fingerprint="visitor")
    await rig.clock.advance(31)
    await gateway.generate("k", {"idempotency-key": "once"})
    for status in (400, 504):
        box.fail(path=GENERATE, status=status, times=None)
        await gateway.generate("k")
        box.clear_faults()
    await gateway.generate("k", model="expression-2")  # refused
    await gateway.run(key_actions.create_key, "ada", "research", "ci", 7200, [parse_budget("500/day")])
    await gateway.run(grants.grant, "ada", "research", Quantity(ONE), "5h", {"user": "u1"})
    await gateway.run(named_tokens.create_token, "ada", "grace", "lead", "research")
    await gateway.run(Transaction.put, Resource(id="bithuman/agent/1", ref="A1", team="research"))
    await gateway.run(notify, "sample", "once", "Something happened.")
    await rig.clock.advance(1)
    stray = UnattributedSession(
        id="s1", provider="bithuman", account="bithuman/u-1", room="r", started=START, rate=ONE, unit="credits"
    )
    await gateway.run(Transaction.put, stray)
    await crash(gateway)


async def main():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "ledger.db")
        rig = Rig(file.parent, f"sqlite:///{file}")
        await _live_a_little(rig)
        await rig.close()
        with closing(sqlite3.connect(file)) as database:
            database.execute("VACUUM")
        print(shutil.copy(file, FOLDER / f"version-{len(MIGRATIONS)}.db"))


if __name__ == "__main__":
    asyncio.run(main())
