import hashlib

import pytest

from gateway.admin import key_actions
from gateway.policy.loading import parse_budget
from tests.support.rig import GENERATE, SECRET, reason
from tests.support.teams import daily, policy, statuses

pytestmark = pytest.mark.anyio


@pytest.fixture
async def box(rig):
    return await rig.sandbox(balance=10**6, secrets=[SECRET])


async def create_key(gateway, team="a", lifetime=None, budget=None):
    budgets = [parse_budget(budget, "total")] if budget else []
    return await gateway.run(key_actions.create_key, "test", team, "ci", lifetime, budgets)


async def test_a_key_is_swapped_for_the_secret_in_the_header_that_carried_it(rig, box):
    gateway = await rig.gateway(policy())
    await gateway.generate("key-a")
    await gateway.client.get("/v1/agents", headers={"authorization": "bearer key-a"})
    sent = {call.path: call.headers for call in box.calls}
    assert sent[GENERATE]["api-secret"] == SECRET
    assert sent["/v1/agents"]["authorization"] == f"Bearer {SECRET}"
    assert "key-a" not in str(sent)


@pytest.mark.parametrize("key", ["", "key-c", "KEY-A", SECRET, "cg_made-up", "sha256:" + "0" * 64])
async def test_an_unknown_key_never_reaches_the_provider(rig, box, key):
    gateway = await rig.gateway(policy())
    before = len(box.calls)
    for path in (GENERATE, "/v1/runtime-tokens/request", "/v1/anything"):
        assert reason(await gateway.post(path, key)) == (401, "bad_key")
    validated = await gateway.post("/v1/validate", key)  # which bitHuman never answers with 401
    assert (reason(validated), validated.json()) == ((200, "bad_key"), {"valid": False})
    assert reason(await gateway.get("/_gateway/budget", key)) == (401, "bad_key")
    assert len(box.calls) == before


async def test_a_hash_in_the_policy_admits_the_key_but_is_not_one(rig, box):
    hashed = "sha256:" + hashlib.sha256(b"hidden").hexdigest()
    gateway = await rig.gateway(policy().replace("key-b", f"'{hashed}'"))
    assert [(await gateway.generate(key)).status_code for key in ("hidden", hashed, hashed[7:])] == [200, 401, 401]


async def test_public_routes_need_no_key_and_get_no_secret(rig, box):
    gateway = await rig.gateway(policy())
    assert (await gateway.client.get("/v1/models/showcase")).status_code == 200
    assert "api-secret" not in box.calls[-1].headers


async def test_a_gateway_key_is_not_sent_to_a_provider_without_a_secret(rig, box):
    gateway = await rig.gateway(policy().replace("secret: $secret,", ""))
    assert reason(await gateway.get("/v1/agents", "key-a")) == (401, "bad_key")
    assert box.count("GET", "/v1/agents") == 0


@pytest.mark.both_stores
async def test_a_created_key_works_at_once_within_its_own_budget_and_time(rig, box):
    gateway = await rig.gateway(policy(daily(1000)))
    _, key = await create_key(gateway, lifetime=7200, budget="500")
    assert await statuses(gateway.generate(key) for _ in range(5)) == {200: 2, 402: 3}
    assert reason(await gateway.generate(key)) == (402, "key_budget")
    assert [budget["remaining"] for budget in await gateway.budgets(key)] == [500, 0]
    assert (await gateway.generate("key-a")).status_code == 200
    await rig.clock.jump_to(rig.clock.now() + 7199)
    assert (await gateway.get("/v1/agents", key)).status_code == 200
    await rig.clock.advance(1)
    assert reason(await gateway.get("/v1/agents", key)) == (401, "bad_key")


async def test_a_key_stops_within_a_second_of_being_revoked_or_losing_its_team(rig, box):
    gateway = await rig.gateway(policy())
    (record, revoked), (_, orphaned) = await create_key(gateway), await create_key(gateway, "b")
    assert await statuses(gateway.generate(key) for key in (revoked, orphaned)) == {200: 2}
    await gateway.run(key_actions.revoke_key, "test", record.id)
    await rig.edit(gateway, policy().replace("b: {", "c: {"))
    await rig.clock.advance(1)
    assert await statuses(gateway.generate(key) for key in (revoked, orphaned)) == {401: 2}


def test_the_key_commands(commands):
    created = commands.run("keys", "create", "ci", "--name", "nightly", "--budget", "500", "--expires", "2h")
    key = created.stdout.strip()
    assert key.startswith("cg_")
    listed = commands.run("keys", "list").stdout
    assert "500 of 500 credits (total)" in listed
    assert key not in listed
    assert not any(key.encode() in file.read_bytes() for file in commands.folder.glob("ledger.db*"))
    assert commands.run("keys", "revoke", "nightly").returncode == 0
    assert '"state": "revoked"' in commands.run("keys", "list", "--json").stdout
    failed = commands.run("keys", "create", "ci", "--budget", "5/fortnight")
    assert (failed.returncode, failed.stderr.partition(": expected")[0]) == (1, "creditgate: --budget")


@pytest.mark.parametrize(
    ("method", "path"),
    [
        ("POST", "/v2/u-1/api-secrets"),
        ("GET", "/v2/u-1/api-secrets/s-1/reveal"),
        ("GET", "/v2/organizations"),
        ("GET", "/v2/users/u-1"),
        ("POST", "/v2/u-1/runtime/revoke-all"),
        ("PUT", "/v2/u-1/providers"),
        ("GET", "/v2/u-1/runtime-sessions"),
        ("POST", "/v2/u-1/runtime-sessions/s-1/terminate"),
    ],
)
async def test_dangerous_routes_stay_denied_when_unlisted_ones_are_forwarded(rig, box, method, path):
    gateway = await rig.gateway(policy(provider="unlisted: forward"))
    assert reason(await gateway.client.request(method, path, headers={"api-secret": "key-a"})) == (403, "denied")
    assert box.count(method, path) == 0


async def test_an_unlisted_write_is_refused_with_the_line_that_allows_it(rig, box):
    gateway = await rig.gateway(policy())
    refused = await gateway.post("/v1/books", "key-a")
    assert reason(refused) == (403, "unlisted_route")
    assert reason(await gateway.get("/v1/books", "key-a")) == (404, None)
    line = refused.json()["error"]["message"].partition("operations: ")[2]
    for relaxed in (f"operations: {{{line}}}", "unlisted: forward"):
        await rig.edit(gateway, policy(provider=relaxed))
        assert reason(await gateway.post("/v1/books", "key-a")) == (404, None)


async def test_callers_with_their_own_secret_reach_every_route_unless_the_policy_says_no(rig, box):
    gateway = await rig.gateway()
    assert [reason(await gateway.post(path)) for path in ("/v1/books", "/v2/u-1/api-secrets")] == [
        (404, None),
        (200, None),
    ]
    await rig.edit(gateway, "providers: {bithuman: {base_url: $bithuman, unlisted: refuse}}")
    assert reason(await gateway.post("/v1/books")) == (403, "unlisted_route")


async def test_deny_takes_patterns_and_binds_one_team(rig, box):
    gateway = await rig.gateway(policy("deny: [video.*]"))
    video = {"model": "essence-1", "agent_code": "A1"}
    assert reason(await gateway.post("/v1/video/generate", "key-a", **video)) == (403, "denied")
    assert (await gateway.post("/v1/video/generate", "key-b", **video)).status_code == 200
    assert (await gateway.generate("key-a")).status_code == 200
