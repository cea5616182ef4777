import pytest

from gateway.ledger.book import Book
from gateway.ledger.records import Hold
from tests.proxy.wire import KEY, Wire, policy
from tests.support.rig import exact, until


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
        return budget["spent"], [hold.state for hold in await gateway.run(Book.scan, Hold)]

    return books
