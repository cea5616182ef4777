from decimal import Decimal

import pytest
import respx

from gateway.admin import explaining
from gateway.ledger.records import Hold
from gateway.ledger.transaction import Transaction
from tests.providers.support import BEARER, CHAT, Scripted, chat, cost, policy, post, remaining, scripted, spent
from tests.support.rig import exact, reason

pytestmark = pytest.mark.anyio

BALANCE = "/v1/billing/balance"


async def opened(rig, **settings):
    box = await rig.sandbox("faces", **settings)
    return box, await rig.gateway(policy("faces"))


@pytest.mark.parametrize("wrapped", [False, True])
async def test_both_balance_shapes(rig, wrapped):
    box, gateway = await opened(rig, balance="8.2", wrapped=wrapped)
    assert remaining(await chat(gateway)) == Decimal("8.2")
    box.configure(balance=0)
    await rig.clock.advance(1)
    reply = await chat(gateway)
    assert reason(reply) == (402, "account_balance")
    assert reply.json()["detail"].endswith("the faces account has 0 left. No output limit is low enough to fit.")


@pytest.mark.parametrize("settings", [{}, {"wrapped": True}, {"plan": "pro"}])
async def test_a_frozen_account_pays_for_nothing_until_it_thaws(rig, settings):
    box, gateway = await opened(rig, frozen=True, **settings)
    assert reason(await chat(gateway)) == (402, "account_balance")
    box.configure(frozen=False)
    await rig.clock.advance(1)
    assert cost(await chat(gateway, "large")) == box.billed


async def test_a_402_from_the_balance_route_means_frozen(rig):
    box, gateway = await opened(rig)
    box.fail(path=BALANCE, status=402)
    assert reason(await chat(gateway)) == (402, "account_balance")


@pytest.mark.parametrize("plan", ["connect", "pro", "team"])
async def test_a_paid_plan_with_no_balance_still_serves_the_models_it_covers(rig, plan):
    box, gateway = await opened(rig, balance=0, plan=plan, chatgpt_pays_for_chat=True)
    assert cost(await chat(gateway, "ada@small")) == 0
    assert reason(await chat(gateway, "ada@large")) == (402, "account_balance")
    assert await spent(gateway) == box.billed == 0


async def test_a_plan_that_cannot_be_read_covers_nothing_until_it_can(rig):
    box, gateway = await opened(rig, balance=0, plan="pro", chatgpt_pays_for_chat=True)
    box.fail(path="/v1/models", status=500)
    assert reason(await chat(gateway)) == (402, "account_balance")
    await rig.clock.advance(1)
    assert cost(await chat(gateway)) == 0


async def test_faces_decides_if_it_does_not_say_which_models_a_plan_covers(rig):
    _, gateway = await opened(rig, balance=0, plan="pro", chatgpt_pays_for_chat=True)
    with respx.mock as mock:
        mock.get(path="/v1/models").respond(json={"data": [{"id": "small"}]})
        mock.route(host="127.0.0.1").pass_through()
        assert cost(await chat(gateway)) == 0
        assert reason(await chat(gateway, "large")) == (402, None)
    assert await spent(gateway) == 0


@pytest.mark.parametrize(("settings", "status"), [({"allowance": 0}, 429), ({"chatgpt": "refusing"}, 422)])
async def test_a_plan_that_refuses_costs_nothing_unless_credits_stand_in(rig, settings, status):
    box, gateway = await opened(rig, plan="pro", **settings)
    assert reason(await chat(gateway, "ada@small")) == (status, None)
    assert await spent(gateway) == 0
    box.configure(api_fallback=True)
    assert cost(await chat(gateway, "ada@small")) == await spent(gateway) == box.billed > 0


@pytest.mark.parametrize(
    "model", ["large", "ada@large", "@ada:maestro-1/large", "@bo~ada:maestro-1-fast/small", "(@a | @b)/small"]
)
async def test_markup_and_face_are_held_and_then_charged_from_usage(rig, model):
    box, gateway = await opened(rig, stream_usage="standard", usage_includes_added=True)
    held = cost(await chat(gateway, model, stream=True, max_tokens=20, stream_options={"include_usage": True}))
    assert held > await spent(gateway) == box.billed


async def test_a_bare_face_is_held_at_the_dearest_model(rig):
    box, gateway = await opened(rig, usage_includes_added=True)
    assert cost(await chat(gateway, "ada", stream=True)) > cost(await chat(gateway, "large", stream=True))
    before = box.billed
    box.configure(held="ok")
    assert cost(await chat(gateway, "ada")) == box.billed - before


@pytest.mark.parametrize(
    ("row", "charge"),
    [({}, "2.1"), ({"markup_rate": 0.5}, "3"), ({"markup_rate": -1}, "2.1"), ({"prices_include_markup": True}, "2")],
)
async def test_the_markup_comes_from_the_price_table(rig, row, charge):
    await scripted(rig, "faces", Scripted('{"usage": {"input_tokens": 1000000, "output_tokens": 1000000}}'))
    row |= {"llm_model": "lab/m", "input_cost_per_million": 1, "output_cost_per_million": 1}
    with respx.mock as mock:
        mock.get(path="/v1/billing/llm-costs").respond(json=[row])
        mock.route(host="127.0.0.1").pass_through()
        gateway = await rig.gateway(policy("faces"))
    assert cost(await chat(gateway, "lab/m")) == Decimal(charge)


@pytest.mark.parametrize("brand", ["faces", "headwaters"])
async def test_the_cost_header_counts_under_either_name(rig, brand):
    box, gateway = await opened(rig, brand=brand, plan="pro")  # the plan pays for the face, which usage cannot show
    assert cost(await chat(gateway, "ada@large")) == box.billed == Decimal("0.0374745")


async def test_a_200_that_holds_a_timeout_stays_charged_as_uncertain(rig):
    _, gateway = await opened(rig, held="error")
    reply = await chat(gateway)
    assert reply.json()["error"]["status"] == 504
    assert await spent(gateway) == cost(reply) > 0
    assert (await gateway.run(Transaction.get, Hold, reply.headers["x-creditgate-id"])).state == "uncertain"


@pytest.mark.parametrize("status", [402, 429, 503])
async def test_a_200_that_holds_a_refusal_costs_nothing(rig, status):
    await scripted(rig, "faces", Scripted(f'   {{"detail": "No", "error": {{"status": {status}}}}}'))
    gateway = await rig.gateway(policy("faces"))
    assert cost(await chat(gateway)) == await spent(gateway) == 0


@pytest.mark.parametrize("path", [CHAT, "/v1/messages", "/v1/responses"])
@pytest.mark.parametrize("shape", [{"held": "error"}, {"stream_error": "event"}, {"stream_error": "bare"}])
async def test_an_error_inside_a_200_is_free_only_if_it_came_before_the_model(rig, path, shape):
    box, gateway = await opened(rig, **shape)
    for status, state in ((409, "voided"), (422, "voided"), (503, "voided"), (504, "uncertain")):
        box.configure(error_status=status)
        reply = await chat(gateway, "ada@small", path, stream="stream_error" in shape, max_tokens=20)
        await rig.clock.settle()
        assert rig.look(explaining.explain, reply.headers["x-creditgate-id"])["state"] == state
        assert bool(await spent(gateway)) == bool(box.billed) == (status == 504)


async def test_an_error_after_output_began_stays_charged(rig):
    box, gateway = await opened(rig, stream_error="event", error_status=503, output_began=True)
    reply = await chat(gateway, stream=True)
    assert await spent(gateway) >= box.billed > 0
    assert rig.look(explaining.explain, reply.headers["x-creditgate-id"])["estimated"]


@pytest.mark.parametrize("settings", [{}, {"cost_header_includes_face": True, "usage_includes_added": True}])
@pytest.mark.parametrize("model", ["ada@large", "@ada:maestro-1/small", "@ada:maestro-1-flash/lab/large"])
async def test_steering_is_charged_once_whether_or_not_the_cost_header_has_it(rig, settings, model):
    box, gateway = await opened(rig, **settings)
    assert cost(await chat(gateway, model)) == box.billed


async def test_usage_that_may_leave_out_a_faces_text_is_an_estimate_above_the_bill(rig):
    box, gateway = await opened(rig, held="ok")
    reply = await chat(gateway, "ada@large")
    assert await spent(gateway) > box.billed
    assert rig.look(explaining.explain, reply.headers["x-creditgate-id"])["estimated"]


@pytest.mark.parametrize("model", ["maestro-1", "@ada:maestro-1", "@ada:maestro-1-fast/choices", "maestro-1-flash"])
async def test_choices_are_priced_by_their_encoder(rig, model):
    box, gateway = await opened(rig, held="ok")  # which has no cost header
    assert cost(await post(gateway, "/v1/choices", model=model, state="Thirsty", instructions="Tea?")) == box.billed > 0


async def test_an_output_limit_does_not_lower_the_hold_of_choices(rig):
    await rig.sandbox("faces")
    gateway = await rig.gateway(policy("faces", limit="0.005"))
    reply = await post(gateway, "/v1/choices", model="maestro-1", state="Thirsty", max_tokens=1)
    assert reason(reply) == (402, "team_budget")


async def test_a_plans_allowance_pays_for_choices_on_a_zero_balance(rig):
    box, gateway = await opened(rig, balance=0, plan="connect")
    assert cost(await post(gateway, "/v1/choices", model="maestro-1", state="Thirsty")) == box.billed == 0


async def test_a_paid_plan_does_not_let_chat_spend_what_is_kept(rig):
    await rig.sandbox("faces", balance=5, plan="pro")
    gateway = await rig.gateway(policy("faces", "keep: 5"))
    assert reason(await chat(gateway)) == (402, "account_balance")


async def test_a_spent_allowance_is_not_retried(rig):
    box, gateway = await opened(rig, plan="pro", allowance=0)
    reply = await chat(gateway, "ada@small")
    assert (reply.status_code, reply.headers["x-should-retry"], box.count("POST", CHAT)) == (429, "false", 1)


async def test_a_gateway_key_sees_what_it_can_spend_in_both_shapes(rig):
    box, gateway = await opened(rig, balance=5000)
    await chat(gateway)
    shown = exact(await gateway.client.get(BALANCE, headers=BEARER))
    assert shown["balance_usd"] == shown["data"]["balance_usd"] == 100 - box.billed
