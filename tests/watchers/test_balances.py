import asyncio

import httpx
import pytest
import respx

from tests.support.rig import GENERATE, SECRET, reason
from tests.support.teams import statuses

pytestmark = pytest.mark.anyio

BALANCE = "/v2/credit-summaries"


def with_settings(settings):
    return f"providers: {{bithuman: {{base_url: $bithuman, {settings}}}}}"


@pytest.mark.both_stores
async def test_overlapping_calls_share_one_reading_and_stop_at_the_balance(rig):
    box = await rig.sandbox(balance=1000, lag=3)
    gateway = await rig.gateway()
    assert await statuses(gateway.generate() for _ in range(50)) == {200: 4, 402: 46}
    assert (box.count("POST", GENERATE), box.count("GET", BALANCE)) == (4, 1)
    for _ in range(8):  # all through the lag, and past it
        await rig.clock.advance(1)
        assert reason(await gateway.generate()) == (402, "account_balance")
    assert box.count("POST", GENERATE) == 4


@pytest.mark.parametrize("lag", [0, 3])
@pytest.mark.parametrize("pause", [0, 1.5, 4, 11])
async def test_a_charge_is_never_counted_twice(rig, lag, pause):
    await rig.sandbox(balance=500, lag=lag)
    gateway = await rig.gateway()
    assert (await gateway.generate()).status_code == 200
    await rig.clock.advance(pause)
    assert (await gateway.generate()).status_code == 200
    assert (await gateway.generate()).status_code == 402


async def test_a_top_up_counts_at_the_next_reading_even_while_charges_are_young(rig):
    box = await rig.sandbox(balance=1000)
    gateway = await rig.gateway()
    await statuses(gateway.generate() for _ in range(4))
    await rig.clock.advance(1)
    assert (await gateway.generate()).status_code == 402
    box.top_up(250)
    await rig.clock.advance(1)
    assert await statuses(gateway.generate() for _ in range(3)) == {200: 1, 402: 2}


async def test_a_refusal_reads_again_but_at_most_once_a_second(rig):
    box = await rig.sandbox(balance=0)
    gateway = await rig.gateway()
    for _ in range(20):
        await statuses(gateway.generate() for _ in range(3))
        await rig.clock.advance(0.25)
    assert box.count("GET", BALANCE) == 5


async def test_a_priced_call_drops_the_reading_so_outside_spend_shows(rig):
    box = await rig.sandbox(balance=1000)
    gateway = await rig.gateway()
    await gateway.generate()
    box.configure(balance=10)
    await rig.clock.advance(1)
    assert reason(await gateway.generate()) == (402, "account_balance")
    assert box.count("POST", GENERATE) == 1


async def test_a_reading_is_kept_for_its_ttl(rig):
    box = await rig.sandbox()
    gateway = await rig.gateway()
    for expected in (1, 1, 2):
        await gateway.post("/_gateway/quote", operation="agent.generate")
        assert box.count("GET", BALANCE) == expected
        await rig.clock.advance(6)


async def test_secrets_of_one_account_share_a_figure(rig):
    await rig.sandbox(balance=1000, lag=3)
    gateway = await rig.gateway()
    assert await statuses(gateway.generate(f"secret-{n % 5}") for n in range(30)) == {200: 4, 402: 26}


@pytest.mark.parametrize(
    ("balance", "keep", "model", "status"),
    [
        (1999, 0, "expression-2", 402),
        (2000, 0, "expression-2", 200),
        ("249.999", 0, "essence-1", 402),
        (-5, 0, "essence-1", 402),
        (349, 100, "essence-1", 402),
        (350, 100, "essence-1", 200),
    ],
)
async def test_the_edge_of_what_an_account_can_pay(rig, balance, keep, model, status):
    box = await rig.sandbox(balance=balance)
    gateway = await rig.gateway(with_settings(f"keep: {keep}"))
    assert (await gateway.generate(model=model)).status_code == status
    assert box.count("POST", GENERATE) == (status == 200)


async def test_the_grace_zone_buys_nothing_but_what_is_free(rig):
    await rig.sandbox(balance=-5)
    gateway = await rig.gateway()
    assert (await gateway.generate()).json()["error"]["details"]["available"] == 0
    assert "x-creditgate-reason" not in (await gateway.post("/v1/agent/A1/models", model="expression-1")).headers


async def test_the_account_is_named_when_the_team_could_pay(rig):
    box = await rig.sandbox(balance=5)
    gateway = await rig.gateway(
        with_settings("secret: $secret") + "\nteams: {research: {keys: [k], budgets: [{limit: 1000, per: day}]}}"
    )
    refused = await gateway.generate("k")
    assert refused.json() == {
        "error": {
            "code": "INSUFFICIENT_BALANCE",
            "httpStatus": 402,
            "message": "agent.generate costs 250 credits; the bithuman account has 5 left.",
            "details": {"reason": "account_balance", "required": 250, "available": 5},
        },
        "status": "error",
        "status_code": 402,
    }
    assert box.count("POST", GENERATE) == 0


async def test_the_providers_own_402_passes_through_and_costs_nothing(rig):
    box = await rig.sandbox(balance=1000)
    gateway = await rig.gateway(with_settings("budgets: [{limit: 1000, per: day}]"))
    await gateway.post("/_gateway/quote", operation="agent.generate")
    box.configure(balance=0)
    assert reason(await gateway.generate()) == (402, None)
    assert await gateway.figures() == (0, 0, 1000)
    await rig.clock.advance(1)
    assert reason(await gateway.generate()) == (402, "account_balance")


@pytest.mark.parametrize(("enforce", "status"), [("false", 200), ("true", 402)])
async def test_an_enterprise_balance_refuses_nothing_unless_asked(rig, enforce, status):
    await rig.sandbox(balance=0, enterprise=True)
    gateway = await rig.gateway(with_settings(f"balance: {{enforce_enterprise: {enforce}}}"))
    assert (await gateway.generate()).status_code == status


@pytest.mark.parametrize(
    ("unavailable", "expected"), [("refuse", (503, "balance_unavailable")), ("forward", (200, None))]
)
async def test_an_unreadable_balance_is_trusted_until_it_is_stale(rig, unavailable, expected):
    box = await rig.sandbox(balance=500)
    gateway = await rig.gateway(with_settings(f"balance: {{max_stale: 30s, unavailable: {unavailable}}}"))
    await gateway.generate()
    box.fail(path=BALANCE, status=500, times=None)
    box.top_up(1000)
    await rig.clock.advance(20)
    assert [(await gateway.generate()).status_code for _ in range(2)] == [200, 402]
    await rig.clock.advance(11)
    assert reason(await gateway.generate()) == expected
    box.clear_faults()
    await rig.clock.advance(1)
    assert (await gateway.generate()).status_code == 200


async def test_the_last_reading_outlives_a_restart(rig):
    box = await rig.sandbox(balance=500)
    gateway = await rig.gateway()
    await gateway.generate()
    await gateway.stop()
    box.fail(path=BALANCE, status=500, times=None)
    await rig.clock.advance(20)
    gateway = await rig.gateway()
    assert [(await gateway.generate()).status_code for _ in range(2)] == [200, 402]


@pytest.mark.parametrize(
    "answer",
    [
        httpx.Response(200, text="<html>maintenance</html>"),
        httpx.Response(200, json={"data": {"balance": None}}),
        httpx.Response(200, json={"data": {"balance": True}}),
        httpx.Response(200, text='{"data": {"balance": NaN}}'),
        httpx.Response(200, text='{"data": {"balance": 1e999}}'),
        httpx.Response(200, json=[]),
        httpx.Response(429),
        httpx.ConnectError("refused"),
    ],
)
async def test_no_balance_is_read_into_a_malformed_answer(rig, answer):
    box = await rig.sandbox()
    gateway = await rig.gateway()
    with respx.mock as mock:
        mock.get(rig.urls["bithuman"] + BALANCE).mock(side_effect=[answer])
        mock.route().pass_through()
        refused = await gateway.generate()
    assert reason(refused) == (503, "balance_unavailable")
    assert refused.headers["retry-after"] == "1"
    assert box.count("POST", GENERATE) == 0


async def test_a_bad_secret_gets_the_providers_401_and_is_remembered_briefly(rig):
    box = await rig.sandbox(secrets=[SECRET])
    gateway = await rig.gateway()
    direct = await gateway.client.get(rig.urls["bithuman"] + BALANCE, headers={"api-secret": "wrong-secret"})
    replies = await asyncio.gather(*(gateway.generate("wrong-secret") for _ in range(20)))
    assert {(reply.status_code, reply.text) for reply in replies} == {(401, direct.text)}
    assert (box.count("GET", BALANCE), box.count("POST", GENERATE)) == (2, 0)
    box.configure(secrets=["wrong-secret"])
    await rig.clock.advance(31)
    assert (await gateway.generate("wrong-secret")).status_code == 200


async def test_a_bad_secret_on_a_free_route_is_remembered_too(rig):
    box = await rig.sandbox(secrets=[SECRET])
    gateway = await rig.gateway()
    assert {(await gateway.get("/v1/agents", "wrong-secret")).status_code for _ in range(10)} == {401}
    assert box.count("GET", "/v1/agents") == 2


async def test_one_revoked_secret_does_not_lock_out_its_account(rig):
    box = await rig.sandbox(balance=5000, secrets=["first-secret", "second-secret"])
    gateway = await rig.gateway()
    await statuses(gateway.generate(secret) for secret in ("first-secret", "second-secret"))
    box.configure(secrets=["second-secret"])
    await rig.clock.advance(2)
    assert [(await gateway.generate(secret)).status_code for secret in ("first-secret", "second-secret")] == [401, 200]


async def test_a_free_call_touches_neither_balance_nor_ledger(rig):
    box = await rig.sandbox(balance=0)
    gateway = await rig.gateway(with_settings("budgets: [{limit: 0, per: day}]"))
    assert (await gateway.get("/v1/agents")).status_code == 200
    assert box.count("GET", BALANCE) == 0
    assert rig.look(lambda tx: list(tx.store.entries())) == []
