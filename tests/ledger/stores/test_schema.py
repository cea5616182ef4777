import json
import re
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import msgspec
import pytest

from gateway.ledger import verify
from gateway.ledger.records import Revision
from gateway.ledger.stores import base as store_module
from gateway.ledger.stores import open_store, sqlite_path, usage
from gateway.ledger.stores.base import StoreError
from gateway.ledger.stores.schema import MIGRATIONS
from gateway.ledger.transaction import Transaction, transaction
from tests.ledger.stores.make_ledger import FOLDER, record_kinds
from tests.support.clock import START, ManualClock

ADD_COLUMN = ["ALTER TABLE creditgate_entries ADD COLUMN region {key}"]


def release(monkeypatch, *migrations):
    """Act as a later version of the gateway."""
    monkeypatch.setattr(store_module, "MIGRATIONS", [*MIGRATIONS, *migrations])


def save(url):
    with closing(open_store(url)) as store, transaction(store, write=True) as tx:
        tx.put(Revision(id="kept", number=7))


def version(url):
    with closing(open_store(url, must_exist=True)) as store, transaction(store, write=False) as tx:
        assert tx.get(Revision, "kept").number == 7
        [(number,)] = store.query("SELECT version FROM creditgate_schema")
        return number


@pytest.mark.both_stores
def test_replicas_create_and_migrate_a_ledger_at_the_same_moment(store, monkeypatch):
    def together():
        barrier = threading.Barrier(6)
        with ThreadPoolExecutor(6) as threads:
            list(threads.map(lambda _: (barrier.wait(), save(store)), range(6)))

    together()
    assert version(store) == len(MIGRATIONS)
    release(monkeypatch, ADD_COLUMN, ["UPDATE creditgate_entries SET region = 'none'"])
    together()
    assert version(store) == len(MIGRATIONS) + 2


@pytest.mark.both_stores
def test_a_migration_that_fails_changes_nothing(store, monkeypatch):
    save(store)
    release(monkeypatch, ADD_COLUMN, ["DROP TABLE missing"])
    with pytest.raises(StoreError, match="missing"):
        open_store(store)
    release(monkeypatch, ADD_COLUMN)
    assert version(store) == len(MIGRATIONS) + 1


@pytest.mark.both_stores
def test_a_newer_ledger_is_refused_even_by_a_replica_that_had_it_open(store, monkeypatch):
    with closing(open_store(store)) as older:
        with monkeypatch.context() as patch:
            release(patch, ADD_COLUMN)
            save(store)
        for write in (True, False):
            with pytest.raises(StoreError, match="upgrade creditgate"), transaction(older, write=write):
                pass
    with pytest.raises(StoreError, match="upgrade creditgate"):
        open_store(store)


@pytest.mark.parametrize("journal", ["WAL", "DELETE"])
def test_a_newer_file_keeps_its_bytes(store, journal):
    with closing(open_store(store)) as newer:
        newer.query("UPDATE creditgate_schema SET version = 99")
        newer.query(f"PRAGMA journal_mode = {journal}")
    path = sqlite_path(store)
    before = path.read_bytes()
    with pytest.raises(StoreError, match="schema version 99"):
        open_store(store)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.both_stores
def test_a_command_that_reads_makes_no_ledger_and_waits_for_no_writer(store):
    for _ in range(2):
        with pytest.raises(StoreError, match="there is no ledger"):
            open_store(store, must_exist=True)
    save(store)
    with closing(open_store(store)) as writer, transaction(writer, write=True):
        assert version(store) == len(MIGRATIONS)


@pytest.mark.both_stores
@pytest.mark.parametrize("number", range(1, len(MIGRATIONS) + 1))
def test_a_ledger_of_each_schema_version_opens_whole(store, tmp_path, number):
    file = shutil.copy(FOLDER / f"version-{number}.db", tmp_path / "old.db")
    with closing(open_store(f"sqlite:///{file}", must_exist=True)) as old, closing(open_store(store)) as new:
        verify.copy(old, new)
        assert list(new.entries()) == list(old.entries()) != []
        for opened in (old, new):
            with transaction(opened, write=False, clock=ManualClock(START)) as tx:
                assert verify.verify(tx) == []
        stored, tx, kinds = old.scan("", "~"), Transaction(old, START), record_kinds()
        for key, (data, _) in stored.items():
            table, _, id = key.partition("/")
            assert _holds_all_of(msgspec.to_builtins(tx.get(kinds[table], id)), json.loads(data)), key
    if number == len(MIGRATIONS):
        assert {key.partition("/")[0] for key in stored} == set(kinds) - {"inquiry", "restore", "commit"}


def _holds_all_of(read, written):
    """A field that was renamed would be dropped without a word."""
    if isinstance(written, dict):
        return all(name in read and _holds_all_of(read[name], value) for name, value in written.items())
    if isinstance(written, list):
        return len(read) == len(written) and all(map(_holds_all_of, read, written))
    return read == written


def test_an_upgrade_that_is_killed_shows_its_progress_and_goes_on_from_there(tmp_path, monkeypatch, capsys):
    url, roll_up = f"sqlite:///{shutil.copy(FOLDER / 'version-1.db', tmp_path / 'old.db')}", usage.roll_up
    monkeypatch.setattr(usage, "ROLL_UP_AT_ONCE", 4)

    def one_page_only(store, now):
        roll_up(store, now)
        raise StoreError("killed")

    with monkeypatch.context() as patch:
        patch.setattr(usage, "roll_up", one_page_only)
        for _ in range(2):
            with pytest.raises(StoreError, match="killed"):
                open_store(url)
    for _ in range(2):
        with closing(open_store(url)) as store, transaction(store, write=False, clock=ManualClock(START)) as tx:
            assert verify.verify(tx) == []
    said = capsys.readouterr().err
    assert re.findall(r"summed (\d+) of", said)[:3] == ["0", "4", "8"]
    assert said.count("done") == 1
