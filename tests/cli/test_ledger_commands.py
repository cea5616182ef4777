import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from gateway.ledger import verify
from gateway.ledger.stores import open_store
from tests.ledger.stores.scenes import histories
from tests.server.calls import billed, complaint, figures, generate, look, write_policy
from tests.support.history import add_history
from tests.support.processes import wait_for


def test_back_up_while_serving_then_move_to_postgresql(commands, store, postgres_url):
    box = commands.sandbox("--balance", 10**9)
    policy = write_policy(commands.folder, box, k=10**9)
    gateway, enough = commands.serve("--policy", policy), threading.Event()

    def keep_calling():
        while not enough.wait(0.02):
            assert generate(gateway).status_code == 200

    with ThreadPoolExecutor() as threads:
        calling = threads.submit(keep_calling)
        try:
            before = wait_for(lambda: look(store, histories)["hold post"])
            backed_up = commands.run("ledger", "backup", "backup.db")
        finally:
            enough.set()
        calling.result()
    backup = commands.folder / "backup.db"
    assert backed_up.stdout.endswith("entries to backup.db.\n")
    assert look(f"sqlite:///{backup}", verify.verify) == []
    assert look(f"sqlite:///{backup}", histories)["hold post"] >= before
    gateway.stop()

    assert commands.run("ledger", "copy", postgres_url).returncode == 0
    moved, spent = commands.serve("--policy", policy, "--store", postgres_url), billed(box)
    wait_for(lambda: figures(moved) == (spent, 0, 10**9 - spent))
    assert commands.run("ledger", "verify", "--store", postgres_url).returncode == 0

    with closing(sqlite3.connect(backup, isolation_level=None)) as damaged:
        damaged.execute("DELETE FROM creditgate_entries WHERE kind = 'post'")
    verified = commands.run("ledger", "verify", "--store", f"sqlite:///{backup}")
    assert (verified.returncode, "usage of bithuman k credits stands at" in verified.stderr) == (1, True)


def test_a_backup_that_fails_leaves_no_file_and_replaces_none(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken.db").write_text("precious")
    for file, cause in {"new.db": "no ledger", "taken.db": "already exists", "taken.db/new.db": "cannot write"}.items():
        assert cause in complaint("ledger", "backup", file)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"taken.db": "precious"}


def test_prune_says_how_much_it_folded(commands):
    with closing(open_store(commands.store)) as store:
        add_history(store, calls=10, since=time.time() - 100 * 86400, until=time.time())
    before = commands.run("report", "--by", "day").stdout
    assert (
        commands.run("ledger", "prune", "--older-than", "45d").stdout
        == "Folded 12 entries into daily sums. Open charges are kept whole.\n"
    )
    assert commands.run("report", "--by", "day").stdout == before
