import asyncio
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from gateway.admin import key_actions, overview
from gateway.ledger.records import Hold, Revision
from gateway.ledger.replicas import DEAD_AFTER
from tests.ledger.stores.scenes import crash, histories, policy, start_session

pytestmark = [pytest.mark.anyio, pytest.mark.both_stores]


def owners(tx):
    return {hold.owner for hold in tx.scan(Hold)}


async def test_a_starting_replica_leaves_a_live_ones_holds_alone(rig, provider):
    first = await rig.gateway(policy())
    finish = await provider.stall(first.generate("k"))
    second = await rig.gateway(None)
    await rig.clock.advance(DEAD_AFTER + 2)
    assert await second.figures("k") == (0, 250, 750)
    assert (await finish()).status_code == 200
    assert await first.run(histories) == {"hold post": 1}


async def test_silence_that_all_shared_is_not_taken_for_a_death(rig, provider):
    first, second = await rig.gateway(policy()), await rig.gateway(None)
    finish = await provider.stall(first.generate("k"))
    rig.clock.time += 6 * DEAD_AFTER  # as when the store was away, and the second replica is back first
    await second.services.keep_up()
    await second.services.open_holds.check()
    assert await second.figures("k") == (0, 250, 750)
    await finish()


async def test_one_replica_polls_a_job_and_another_takes_over_to_refund_it(rig):
    box = await rig.sandbox(job_seconds=12, job_outcome="failed")
    first, second = await rig.gateway(policy(more="jobs: {check_every: 5s}")), await rig.gateway(None)
    await first.generate("k")
    await rig.clock.advance(11)
    assert box.count("GET", "/v1/agent/status/*") == 2
    await crash(first)
    await rig.clock.advance(DEAD_AFTER + 8)
    assert await second.figures("k") == (0, 0, 1000)
    assert rig.look(histories) == {"hold post refund": 1}


async def test_a_session_is_taken_over_and_ended_within_its_budget(rig):
    box = await rig.sandbox()
    first = await rig.gateway(policy(limit=3, more="sessions: {fund_ahead: 30s, check_every: 5s}"))
    survivors = [await rig.gateway(None) for _ in range(2)]
    await start_session(first)
    await rig.clock.advance(2)
    assert rig.look(owners) == {first.services.context.replica}
    await crash(first)
    await rig.clock.advance(DEAD_AFTER + 3)
    assert sorted(len(gateway.services.sessions.live) for gateway in survivors) == [0, 1]
    await rig.clock.advance(30)
    assert [session.live for session in box.sessions] == [False]
    assert box.count("POST", "*/end") == 1
    assert 2 <= box.billed <= 3
    assert await survivors[0].figures("k") == (box.billed, 0, 3 - box.billed)


async def test_replicas_share_balance_readings(rig):
    box = await rig.sandbox(balance=0)
    gateways = [await rig.gateway(policy())] + [await rig.gateway(None) for _ in range(3)]
    await gateways[0].generate("k")
    for _ in range(3):
        await rig.clock.advance(1)
        replies = await asyncio.gather(*(gateway.generate("k") for gateway in gateways))
        assert {reply.status_code for reply in replies} == {402}
    assert box.count("GET", "/v2/credit-summaries") == 4


async def test_a_replica_that_stops_hands_over_at_once_and_leaves_no_file(rig, tmp_path):
    await rig.sandbox(job_seconds=600)
    first, second = await rig.gateway(policy()), await rig.gateway(None)
    await first.generate("k")
    await first.stop()
    await rig.clock.advance(1)
    assert rig.look(owners) == {second.services.context.replica}
    await second.stop()
    assert list(Path(tmp_path).glob("*.lock")) == []  # noqa: ASYNC240


@pytest.mark.both_stores
async def test_replicas_with_different_policies_say_so_until_they_agree(rig):
    await rig.sandbox()
    one, other = (f"providers: {{bithuman: {{base_url: $bithuman, budgets: [{limit}/day]}}}}" for limit in (5, 6))
    first = await rig.gateway(one)
    rig.policy_file = rig.policy_file.with_name("other.yaml")
    second = await rig.gateway(other)
    with capture_logs() as logs:
        await rig.clock.advance(10)
        [warning] = rig.look(overview.overview)["warnings"]
        await rig.edit(second, f"# The same but for a comment.\n{one}")
        await rig.clock.advance(2)
    assert f"1 with {first.services.context.policy.settings.digest}" in warning
    assert rig.look(overview.overview)["warnings"] == []
    events = [line["event"] for line in logs if "replicas" in line["event"]]
    assert events == ["replicas run different policies"] * 2 + ["replicas run the same policy again"] * 2


async def test_a_gateway_that_sees_its_ledger_go_back_revokes_keys_again(rig):
    await rig.sandbox()
    gateway = await rig.gateway("providers: {bithuman: {base_url: $bithuman, secret: $secret}}\nteams: {a: {}}")
    key, secret = await gateway.run(key_actions.create_key, "test", "a", "ci", None, [])
    await gateway.run(key_actions.revoke_key, "test", "ci")
    await rig.clock.advance(1)
    await gateway.run(lambda tx: (tx.put(key), tx.put(Revision(id="keys", number=1))))
    await rig.clock.advance(1)
    assert (await gateway.generate(secret)).status_code == 401
    assert [row["state"] for row in rig.look(overview.keys)] == ["revoked"]
    assert "is a backup" in rig.look(overview.overview)["warnings"][0]
