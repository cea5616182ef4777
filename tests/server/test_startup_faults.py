import socket
import sqlite3
from contextlib import closing

import pytest

from gateway.ledger.stores import open_store
from gateway.ledger.stores.base import StoreError
from tests.server.calls import complaint

SERVE = "serve", "--port", "0", "--admin-port", "0"


@pytest.fixture
def closed_port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        yield unused.getsockname()[1]


def test_the_command_gives_one_line_and_a_non_zero_exit(commands, closed_port):
    (commands.folder / "policy.yaml").write_text("version: 1\nteams: {a: {budjets: []}}\nmod: shadow")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        faults = {
            ("--policy", "policy.yaml"): "policy.yaml:",
            ("--port", taken.getsockname()[1]): "choose another with --port",
            ("--store", "sqlite:///policy.yaml/ledger.db"): "cannot open policy.yaml/ledger.db",
            ("--store", f"postgresql://ada:hunter2@127.0.0.1:{closed_port}/ledger"): "Connection refused",
        }
        for flags, cause in faults.items():
            ended = commands.run(*SERVE, *flags)
            [line] = ended.stderr.splitlines()
            assert (ended.returncode, ended.stdout) == (1, "")
            assert line.startswith("creditgate: ")
            assert cause in line
            assert "hunter2" not in line


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--policy", "missing.yaml"], "missing.yaml"),
        (["--budget", "lots"], "like 1000/day"),
        (["--store", "sqlite:///notes.txt"], "not a database"),
        (["--store", "sqlite:///cut-short.db"], "malformed"),
        (["--store", "sqlite:///."], "cannot open"),
        (["--store", "sqlite:///:memory:"], "a store is sqlite:///FILE"),
        (["--store", "ledger.db"], "a store is sqlite:///FILE"),
        (["--store", "mysql://ada:hunter2@127.0.0.1/ledger"], "a store is sqlite:///FILE"),
        (["--store", "postgresql://ada:hunter2@[::1/ledger"], "malformed"),
        (["--store", "postgresql://ada:100%hunter2@127.0.0.1/ledger"], "percent-encode"),
        (["--store", "postgresql://ada:%ffhunter2@127.0.0.1/ledger"], "percent-encode"),
        (["--store", "postgresql://ada:a@hunter2@127.0.0.1/ledger"], "percent-encode"),
        (["--store", "postgresql://ada:hunter2/a@127.0.0.1/ledger"], "percent-encode"),
        (["--store", "postgresql://ada:hunter2/ledger"], "malformed"),
        (["--store", "sqlite:///odd/ledger.db"], "holds no token"),
    ],
)
def test_each_bad_setting_is_named_without_its_password(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("Not a ledger. " * 100)
    open_store("sqlite:///odd/ledger.db").close()
    (tmp_path / "odd/admin-token").write_bytes(b"\xff")
    (tmp_path / "cut-short.db").write_bytes((tmp_path / "odd/ledger.db").read_bytes()[:5000])
    monkeypatch.setattr("gateway.server.workers.run", lambda *_: pytest.fail("it started"))
    line = complaint(*SERVE, *arguments)
    assert cause in line
    assert "hunter2" not in line


@pytest.mark.both_stores
def test_a_ledger_that_can_only_be_read_is_not_served(store, monkeypatch):
    open_store(store).close()
    # File modes do not bind root, so the connection is what is made read-only.
    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda path, *a, **k: connect(f"file:{path}?mode=ro", *a, uri=True, **k))
    monkeypatch.setenv("PGOPTIONS", "-c default_transaction_read_only=on")
    with closing(open_store(store, must_exist=True)) as readable:
        assert list(readable.entries()) == []
    with pytest.raises(StoreError, match=r"read-?only"):
        open_store(store)
