import asyncio
import sqlite3
import threading
from contextlib import closing, contextmanager

import psycopg
import pytest

from gateway.ledger import ledger as ledger_module
from gateway.ledger.ledger import Ledger
from gateway.ledger.records import Revision
from gateway.ledger.stores import open_store, postgres
from gateway.ledger.stores.base import StoreError, Unavailable
from gateway.ledger.transaction import Transaction, transaction
from gateway.refusal import Refusal
from tests.ledger.stores.scenes import histories, policy
from tests.support.link import Link
from tests.support.rig import GENERATE, reason, until

pytestmark = pytest.mark.anyio


@pytest.fixture
async def link(rig, store):
    if store.startswith("sqlite"):
        yield None
        return
    async with Link(store) as link:
        rig.store = link.url
        yield link
        link.mend()
        rig.store = store
        await rig.close()


@contextmanager
def locked(store, link, own):
    with closing(open_store(store)) as other:
        other.begin(write=True)
        yield


@contextmanager
def full_file(store, link, own):
    # The trigger makes every write want new pages, of which there are none.
    own.query("CREATE TABLE ballast (data)")
    own.query(
        "CREATE TRIGGER grow BEFORE INSERT ON creditgate_records BEGIN INSERT INTO ballast VALUES (zeroblob(1e5)); END"
    )
    own.query("PRAGMA max_page_count = 1")
    yield
    with closing(sqlite3.connect(own.name, isolation_level=None)) as other:
        other.execute("DROP TRIGGER grow")
    own.query("PRAGMA max_page_count = 100000")


@contextmanager
def full_server(store, link, own):
    with psycopg.connect(store, autocommit=True) as other:
        other.execute("CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END'")
        other.execute("CREATE TRIGGER no_room BEFORE INSERT ON creditgate_records EXECUTE FUNCTION no_room()")
        yield
        other.execute("DROP FUNCTION no_room CASCADE")


@contextmanager
def down(store, link, own):
    link.cut()
    yield
    link.mend()


@contextmanager
def hung(store, link, own):
    link.hang()
    yield
    link.mend()


@pytest.mark.parametrize(
    ("store", "outage"),
    [
        ("sqlite", locked),
        ("sqlite", full_file),
        ("postgresql", down),
        ("postgresql", hung),
        ("postgresql", full_server),
    ],
    indirect=["store"],
)
async def test_an_outage_refuses_priced_calls_passes_free_ones_and_loses_no_outcome(rig, store, link, provider, outage):
    gateway = await rig.gateway(policy())
    ledger = gateway.services.context.ledger
    accepted, refused = [await provider.stall(gateway.generate("k")) for _ in range(2)]
    with outage(store, link, ledger.store):
        assert (await accepted()).status_code == 200
        provider.box.fail(path=GENERATE, status=400)
        assert (await refused()).status_code == 400
        turned_away = await gateway.generate("k")
        assert (reason(turned_away), turned_away.headers["retry-after"]) == ((503, "ledger_unavailable"), "1")
        assert (await gateway.get("/v1/agents", "k")).status_code == 200
        assert (await gateway.get("/_gateway/health")).status_code == 200
        ready = await gateway.get("/_gateway/ready")
        assert (ready.status_code, ready.json()["ledger"]) == (503, "unavailable")
        await until(lambda: not ledger.busy)
    await until(lambda: ledger._draining is None)
    await rig.clock.advance(1)
    assert (await gateway.get("/_gateway/ready")).status_code == 200
    assert await gateway.figures("k") == (250, 0, 750)
    assert provider.box.count("POST", GENERATE) == 2
    assert await gateway.run(histories) == {"hold post": 1, "hold void": 1}


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)
async def test_a_commit_whose_answer_is_lost_counts_once_and_costs_no_call(rig, link, provider):
    gateway = await rig.gateway(policy())
    finish = await provider.stall(gateway.generate("k"))
    link.lose_commit_answer = True  # This is the commit of the charge.
    assert (await finish()).status_code == 200
    await rig.clock.settle()
    assert not link.lose_commit_answer
    link.lose_commit_answer = True  # This one is of the hold.
    assert (await gateway.generate("k")).status_code == 200
    assert await gateway.run(histories) == {"hold post": 2}
    assert (await gateway.figures("k"), provider.box.billed) == ((500, 0, 500), 500)


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)
@pytest.mark.parametrize("lands", ["after its retry", "before its retry", "after its void"])
async def test_a_commit_that_arrives_late_neither_doubles_nor_leaves_a_hold(rig, link, provider, lands):
    gateway = await rig.gateway(policy())
    await gateway.generate("k")
    await rig.clock.settle()
    link.hold_next_commit(drop_client=lands == "after its retry")
    calling = asyncio.create_task(gateway.generate("k"))
    await until(lambda: link.is_holding_commit)
    if lands != "after its retry":
        link.cut()
    assert (await calling).status_code == (200 if lands == "after its retry" else 503)
    if lands == "before its retry":
        link.release_commit()
    link.mend()
    await rig.clock.advance(1)
    link.release_commit()
    assert await gateway.figures("k") == (provider.box.billed, 0, 1000 - provider.box.billed)
    assert (await gateway.run(histories)).keys() <= {"hold post", "hold void"}


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)
async def test_a_replica_whose_link_freezes_at_any_moment_holds_up_no_other(rig, store, link, provider):
    frozen = await rig.gateway(policy(limit=100_000))
    rig.store = store
    other = await rig.gateway(None)
    link.round_trip = 0.004
    for number in range(12):
        calling = asyncio.create_task(frozen.generate("k"))
        await asyncio.sleep(number * 0.001)
        link.hang()
        assert (await other.generate("k")).status_code == 200
        link.mend()
        assert (await calling).status_code == 200


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)
async def test_a_connection_that_broke_while_idle_costs_no_call(rig, link, provider):
    gateway = await rig.gateway(policy())
    link.cut()
    link.mend()
    assert (await gateway.generate("k")).status_code == 200
    assert await gateway.figures("k") == (250, 0, 750)


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)
async def test_a_copy_or_migration_that_freezes_with_the_lock_loses_it_and_writes_nothing(store, monkeypatch):
    with closing(open_store(store)) as frozen, closing(open_store(store)) as other:
        with monkeypatch.context() as patch:
            patch.setattr(postgres, "_BEGIN_WRITE", postgres._BEGIN_WRITE.replace("'5s'", "'50ms'"))
            tx = Transaction(frozen, frozen.begin(write=True))
        other.query("SET lock_timeout = '20s'")
        with transaction(other, write=True) as others:
            count(others)
        tx.put(Revision(id="count", number=99))
        with pytest.raises(StoreError):
            tx.commit()
        with transaction(other, write=True) as others:
            assert count(others) == 2


@pytest.fixture
async def ledger(store):
    ledger = Ledger(open_store(store))
    yield ledger
    await ledger.close()


def count(tx):
    revision = tx.ensure(Revision, "count")
    revision.number += 1
    tx.put(revision)
    return revision.number


def fail(tx, error):
    count(tx)
    raise error


@pytest.mark.both_stores
async def test_a_faulty_rule_fails_alone_and_leaves_nothing_behind(ledger):
    batch = ledger.run(count), ledger.run(fail, KeyError()), ledger.run_eventually(fail, TypeError()), ledger.run(count)
    first, faulty, landed, last = await asyncio.gather(*batch, return_exceptions=True)
    assert (first, type(faulty), landed, last) == (1, KeyError, None, 2)


@pytest.mark.both_stores
@pytest.mark.parametrize("id", ["nul\0", "".join(f"{hash((n, n)):x}" for n in range(2000))], ids=["nul", "long"])
async def test_data_that_a_store_rejects_is_not_taken_for_an_outage(ledger, id):
    await ledger.run_eventually(Transaction.put, Revision(id=id))
    assert await ledger.run(count) == 1


async def test_what_waited_out_an_outage_lands_in_order_in_bounded_batches(ledger, monkeypatch):
    books = []

    def note(tx, number):
        books.append(tx)
        assert count(tx) == number

    with monkeypatch.context() as patch:
        patch.setattr(ledger.store, "begin", lambda write: ledger.store.query("not SQL"))
        patch.setattr(ledger_module, "_BACKLOG", 1000)
        assert set(await asyncio.gather(*(ledger.run_eventually(note, number) for number in range(1, 1101)))) == {None}
    assert await ledger.run(count) == 1001
    assert max(map(books.count, set(books))) == ledger_module._BATCH


async def test_a_full_queue_sheds_calls_but_takes_outcomes(ledger, monkeypatch):
    monkeypatch.setattr(ledger_module, "_QUEUE", 3)
    waiting = [ledger.run(count) for _ in range(3)]
    with pytest.raises(Refusal) as shed:
        ledger.run(count)
    assert (shed.value.reason, shed.value.status, shed.value.retry_after) == ("overloaded", 503, 1)
    assert await asyncio.gather(*waiting, ledger.run_eventually(count)) == [1, 2, 3, 4]


async def test_readers_that_give_up_on_a_hung_store_leave_nothing_queued(ledger):
    answer = threading.Event()

    def hang(tx):
        answer.wait()
        raise StoreError("too late")

    for _ in range(20):
        with pytest.raises(Unavailable):
            await ledger.read(hang, patience=0.002)
    queued = ledger._readers[0]._worker._jobs.qsize()
    answer.set()
    assert queued <= 1
    assert await ledger.read(Transaction.scan, Revision, patience=30) == []
