import pytest

from tests.ledger.stores.scenes import SlowProvider


@pytest.fixture
async def provider(rig):
    provider = SlowProvider(rig, balance=100_000)
    await rig.serve(provider, "bithuman")
    return provider
