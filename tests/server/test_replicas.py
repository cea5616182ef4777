import signal
from contextlib import suppress

import psutil
import pytest

from gateway.ledger import verify
from gateway.ledger.records import Replica
from gateway.ledger.transaction import Transaction
from tests.server.calls import billed, budget, figures, generate, look, overlap, write_policy
from tests.support.processes import wait_for

FORTY_DAYS_FAST = "import time\nreal = time.time\ntime.time = lambda: real() + 40 * 86400\n"


def workers_of(gateway):
    workers = []
    for child in psutil.Process(gateway.popen.pid).children():
        with suppress(psutil.NoSuchProcess):
            workers += [child] if "--multiprocessing-fork" in child.cmdline() else []
    return workers


def have_ended(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                return False
    return True


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)
def test_three_replicas_share_a_budget_though_one_clock_is_wrong(commands, store):
    box = commands.sandbox("--balance", 100_000)
    flags = "--policy", write_policy(commands.folder, box, k=5000), "--port", 0, "--admin-port", 0
    (commands.folder / "sitecustomize.py").write_text(FORTY_DAYS_FAST)
    starting = [commands.start("serve", *flags, **more) for more in ({}, {}, {"PYTHONPATH": str(commands.folder)})]
    replicas = [replica.ready("/_gateway/health") for replica in starting]
    assert len({replica.events("listening")[0]["timestamp"][:7] for replica in replicas}) == 2
    assert overlap([(replicas[n % 3], "k") for n in range(200)]) == {("k", 200): 20, ("k", 402): 180}
    assert billed(box) == 5000
    wait_for(lambda: {figures(replica) for replica in replicas} == {(5000, 0, 0)})
    wait_for(lambda: budget(replicas[0]) == budget(replicas[2]) != {})
    assert look(store, verify.verify) == []


@pytest.mark.both_stores
def test_workers_share_a_budget_follow_signals_and_are_replaced(commands, store):
    box = commands.sandbox("--balance", 100_000)
    policy = write_policy(commands.folder, box, k=1000, leaver=1000)
    gateway = commands.start("serve", "--policy", policy, "--port", 0, "--admin-port", 0, CREDITGATE_WORKERS="2")
    wait_for(lambda: len(workers_of(gateway)) == 2)
    first = workers_of(gateway)
    gateway.ready("/_gateway/health")
    wait_for(lambda: len(look(store, Transaction.scan, Replica)) == 2)
    assert overlap([(gateway, "k")] * 50) == {("k", 200): 4, ("k", 402): 46}

    write_policy(commands.folder, box, k=1250)
    for reloads in (2, 4, 6):  # the edit, then two signals
        wait_for(lambda: len(gateway.events("policy reloaded")) == reloads)  # noqa: B023
        if reloads < 6:
            gateway.popen.send_signal(signal.SIGHUP)

    wait_for(lambda: figures(gateway) == (1000, 0, 250))
    policy.write_text("version: [")
    for worker in first:
        worker.kill()
    wait_for(lambda: have_ended(first))
    assert generate(gateway, "leaver").status_code == 401  # the last sound policy, not the first
    assert [generate(gateway).status_code for _ in range(2)] == [200, 402]

    wait_for(lambda: len(look(store, Transaction.scan, Replica)) == 4)
    family = psutil.Process(gateway.popen.pid).children()
    if store.startswith("sqlite"):
        assert gateway.stop() == 0
    else:
        gateway.kill()  # its workers drain all the same
    wait_for(lambda: have_ended(family))
    assert len(gateway.events("draining")) == 2
    assert "Traceback" not in gateway.log
    assert look(store, verify.verify) == []
