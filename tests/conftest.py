import gc
import os
import textwrap

import pytest
from hypothesis import settings

from gateway import load_policy
from gateway.ledger.records import Hold
from gateway.ledger.transaction import Transaction
from gateway.policy.source import PolicyError
from tests.support import skips
from tests.support.admin import AdminPort
from tests.support.postgres import NotInstalled, PgBouncer, Postgres
from tests.support.processes import Commands
from tests.support.rig import Rig, exact, until
from tests.support.wire import KEY, Wire, policy

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    config.pluginmanager.register(skips)


def pytest_collection_finish():
    gc.freeze()  # The providers' SDKs are large, and every full collection would visit them.


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch, tmp_path):
    for name in list(os.environ):
        if name.startswith("CREDITGATE_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))


@pytest.fixture
def anyio_backend():
    return "asyncio", {"use_uvloop": True}


def _or_skip(server, *arguments):
    try:
        return server(*arguments)
    except NotInstalled as missing:
        pytest.skip(str(missing))


@pytest.fixture(scope="session")
def postgres():
    with _or_skip(Postgres) as server:
        yield server


@pytest.fixture
def postgres_url(postgres):
    return postgres.url(postgres.create_database())


@pytest.fixture
def pgbouncer_url(postgres, postgres_url):
    """The database of `postgres_url`, through a PgBouncer of this test's own, whose pool ends with the test."""
    with _or_skip(PgBouncer, postgres) as pooler:
        yield pooler.url(postgres_url.rpartition("/")[2])


@pytest.fixture
def store(request, tmp_path):
    """SQLite, unless the test is marked `both_stores`, or asks for `postgresql` or `pgbouncer` as a parameter."""
    if (kind := getattr(request, "param", "sqlite")) != "sqlite":
        return request.getfixturevalue({"postgresql": "postgres_url", "pgbouncer": "pgbouncer_url"}[kind])
    return f"sqlite:///{tmp_path}/ledger.db"


def pytest_generate_tests(metafunc):
    if metafunc.definition.get_closest_marker("both_stores") and "store" in metafunc.fixturenames:
        metafunc.parametrize("store", ["sqlite", "postgresql"], indirect=True)


@pytest.fixture
async def rig(tmp_path, store):
    rig = Rig(tmp_path, store)
    yield rig
    await rig.close()


@pytest.fixture
def commands(tmp_path, store):
    commands = Commands(tmp_path, store)
    yield commands
    commands.close()


@pytest.fixture
async def wire(rig):
    wire = Wire()
    rig.urls["wire"] = await wire.start()
    yield wire
    await wire.stop()


@pytest.fixture
def start(rig, wire):
    """Starts a gateway in front of the wire. Its client carries the team's key."""

    async def start(settings="", **options):
        gateway = await rig.gateway(policy(settings, **options))
        gateway.client.headers["authorization"] = f"Bearer {KEY}"
        return gateway

    return start


@pytest.fixture
def books(rig):
    """Once no call is in flight: what is spent, and the states of the holds that are still open."""

    async def books(gateway):
        await until(lambda: not gateway.server.server_state.tasks)
        await rig.clock.settle()
        budget = exact(await gateway.client.get("/_gateway/budget"))["budgets"][0]
        assert budget["held"] == 0
        return budget["spent"], [hold.state for hold in await gateway.run(Transaction.scan, Hold)]

    return books


@pytest.fixture
def load(tmp_path):
    """Bytes are the whole file. Text follows `version: 1`, so its first line is line 2."""

    def load(content, **flags):
        if isinstance(content, str):
            content = f"version: 1\n{textwrap.dedent(content).lstrip()}".encode()
        (tmp_path / "p.yaml").write_bytes(content)
        return load_policy(tmp_path / "p.yaml", **flags)

    return load


@pytest.fixture
def faults(load, tmp_path):
    def faults(content, **flags):
        with pytest.raises(PolicyError) as raised:
            load(content, **flags)
        return str(raised.value).replace(f"{tmp_path}/", "")

    return faults


@pytest.fixture
async def admin_port(rig):
    admin_port = AdminPort(rig)
    yield admin_port
    await admin_port.close()
