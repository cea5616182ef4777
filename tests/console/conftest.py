import pytest

from tests.console.office import Office


@pytest.fixture
async def office(rig):
    office = Office(rig)
    yield office
    await office.close()
