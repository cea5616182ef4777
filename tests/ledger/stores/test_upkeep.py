import shutil
from contextlib import closing

import pytest
from msgspec import structs

from gateway.ledger import verify
from gateway.ledger.records import Entry, Replica
from gateway.ledger.stores import open_store, usage
from gateway.ledger.stores.base import StoreError
from gateway.ledger.transaction import transaction
from gateway.ledger.windows import FOREVER
from gateway.money import ONE
from tests.ledger.stores.make_ledger import FOLDER
from tests.support.clock import START, ManualClock

RECORDS, ENTRIES = "creditgate_records", "creditgate_entries"
DAMAGE = {
    f"UPDATE {ENTRIES} SET spent = 0 WHERE kind = 'refund'": "usage of bithuman research credits stands at",
    "UPDATE creditgate_usage SET spent = spent + 1": "team:research: spent credits stands at",
    f"UPDATE {ENTRIES} SET held = held * 2 WHERE kind = 'void'": "resolved more than once",
    f"DELETE FROM {ENTRIES} WHERE kind = 'void'": "stands at 0, but should be 250",
    f"DELETE FROM {RECORDS} WHERE key LIKE 'hold/%'": "team:research counts",
    "DELETE FROM creditgate_usage WHERE level = 2": "usage of bithuman research credits stands at 0",
    "DELETE FROM creditgate_usage WHERE level = 4": "total of bithuman research credits stands at 0",
    f"DELETE FROM {RECORDS} WHERE key LIKE 'account/%'": "committed credits stands at 0",
    f"DELETE FROM {RECORDS} WHERE key = 'scope/team:research'": "the totals of team:research are missing",
}


@pytest.fixture
def sample(tmp_path):
    file = shutil.copy(FOLDER / "version-1.db", tmp_path / "sample.db")
    with closing(open_store(f"sqlite:///{file}")) as sample:
        yield sample


@pytest.fixture
def empty(store):
    with closing(open_store(store)) as empty:
        yield empty


@pytest.mark.both_stores
def test_verify_catches_damage(sample, empty):
    verify.copy(sample, empty)
    for statement, fault in DAMAGE.items():
        with transaction(empty, write=True, clock=ManualClock(START)) as tx:
            assert verify.verify(tx) == []
        with transaction(empty, write=True, clock=ManualClock(START)) as tx:
            empty.query(statement)
            assert fault in "\n".join(verify.verify(tx))
            empty.query("ROLLBACK")
            empty.begin(write=True)


@pytest.mark.both_stores
def test_a_copy_has_every_page_and_no_heartbeat(sample, empty, monkeypatch):
    monkeypatch.setattr(verify, "_PAGE", 3)
    assert verify.copy(sample, empty) == len(list(empty.entries())) > 3
    original, copied = ({key: data for key, (data, _) in store.scan("", "~").items()} for store in (sample, empty))
    assert copied == {key: data for key, data in original.items() if not key.startswith(Replica.table)} != original


@pytest.mark.both_stores
def test_a_copy_is_all_or_nothing_and_only_into_an_empty_store(sample, empty, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sample, "entries", lambda: sample.query("not SQL"))
        with pytest.raises(StoreError, match="syntax"):
            verify.copy(sample, empty)
    verify.copy(sample, empty)
    with pytest.raises(StoreError, match="already holds a ledger"):
        verify.copy(sample, empty)


@pytest.mark.both_stores
def test_entries_come_back_exact_and_in_order_and_sum_past_64_bits(empty):
    note = 'it\'s 100% \\ "odd"? 東京'
    first = Entry("h", "post", START, START + 0.1, "p", "a", "t", "k", "o", "credits", 1, -ONE - 1, 2**62 + 1, 1, note)
    written = [structs.replace(first, hold=f"h{n}", at=START + n % 3) for n in range(5001)]
    with transaction(empty, write=True):
        empty.write([], [], written)
    assert list(empty.entries()) == written
    assert list(empty.entries(START + 2, team="t")) == written[2::3]
    assert list(empty.entries(START + 3)) == []
    for _ in range(2):
        [summed] = usage.sums(empty, 0, FOREVER, team="t")
        assert (summed.held, summed.spent, summed.calls) == (5001 * first.held, 5001 * first.spent, 5001)
        usage.roll_up(empty, START)
