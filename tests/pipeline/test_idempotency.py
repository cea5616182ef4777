import asyncio

import pytest

from tests.support.rig import GENERATE, reason
from tests.support.teams import daily, policy

pytestmark = pytest.mark.anyio

ONCE = {"idempotency-key": "once"}


@pytest.fixture
async def box(rig):
    return await rig.sandbox(balance=10**6, job_seconds=10**8)


@pytest.mark.both_stores
async def test_a_replay_is_free_even_with_an_empty_budget_and_after_a_restart(rig, box):
    gateway = await rig.gateway(policy(daily(250)))
    first = await gateway.generate("key-a", ONCE)
    await gateway.stop()
    gateway = await rig.gateway(None)
    again = await gateway.generate("key-a", ONCE)
    assert (again.status_code, again.json(), again.headers["idempotency-replayed"]) == (200, first.json(), "true")
    assert (await gateway.figures("key-a"), box.billed) == ((250, 0, 0), 250)


async def test_repeats_at_the_same_moment_are_one_call(rig, box):
    gateway = await rig.gateway(policy(daily(250)))
    box.fail(path=GENERATE, delay=0.1)
    replies = await asyncio.gather(*(gateway.generate("key-a", ONCE) for _ in range(10)))
    assert {(reply.status_code, reply.text) for reply in replies} == {(200, replies[0].text)}
    assert box.count("POST", GENERATE) == 1


async def test_teams_do_not_meet_each_others_keys(rig, box):
    gateway = await rig.gateway(policy())
    replies = [await gateway.generate(key, ONCE) for key in ("key-a", "key-b")]
    assert [reply.json()["agent_id"] for reply in replies] == ["A1", "A2"]


async def test_a_key_reused_for_another_call_gets_nothing_free(rig, box):
    gateway = await rig.gateway(policy(daily(750)))
    await gateway.generate("key-a", ONCE)
    assert reason(await gateway.generate("key-a", ONCE, model="expression-2")) == (402, "team_budget")
    await gateway.generate("key-a", ONCE, model="essence-2")
    await gateway.post("/v1/dynamics/generate", "key-a", ONCE, agent_id="A1")
    assert (await gateway.figures("key-a"))[0] == box.billed


async def test_a_repeat_resolves_an_uncertain_call_under_its_first_hold(rig, box):
    gateway = await rig.gateway(policy(daily(250)))
    box.fail(path=GENERATE, status=502, charge=True)
    first = await gateway.generate("key-a", ONCE)
    box.fail(path=GENERATE, status=400)
    assert [(await gateway.generate("key-a", ONCE)).status_code for _ in range(2)] == [400, 200]
    assert (await gateway.figures("key-a"), box.billed) == ((250, 0, 0), 250)
    kinds = rig.look(lambda tx: [entry.kind for entry in tx.history(first.headers["x-creditgate-id"])])
    assert kinds == ["hold", "uncertain", "post"]


async def test_a_refused_call_may_be_tried_again_with_its_key(rig, box):
    gateway = await rig.gateway(policy(daily(250)))
    box.fail(path=GENERATE, status=400)
    assert [(await gateway.generate("key-a", ONCE)).status_code for _ in range(2)] == [400, 200]
    assert await gateway.figures("key-a") == (250, 0, 0)


async def test_a_key_means_nothing_where_the_provider_ignores_it(rig, box):
    gateway = await rig.gateway(policy(daily(500)))
    replies = [await gateway.post(f"/v1/agent/A{n}/models", "key-a", ONCE, model="essence-2") for n in (1, 1)]
    assert [reply.status_code for reply in replies] == [200, 402]
