from collections import Counter

import pytest
import structlog
from hypothesis import given
from hypothesis import strategies as st

from gateway import labels
from gateway.admin import actions, explaining, key_actions
from gateway.ledger.stores import usage
from tests.support.rig import exact, reason
from tests.support.teams import policy, start_cloud, start_directly

pytestmark = pytest.mark.anyio

CHAT = """
providers:
  openai:
    base_url: $openai
    secret: $secret
    tokens: {wait: 0}
teams:
  a: {keys: [key-a], budgets: [%s]}
"""


def sent(text):
    return {"x-creditgate-labels": text}


def labels_of(rig, reply):
    return rig.look(explaining.explain, reply.headers["x-creditgate-id"]).get("labels", {})


async def chat(gateway, headers=None, **fields):
    body = {"model": "gpt-4o", "messages": [{"role": "user", "content": "Hello"}], "max_tokens": 50} | fields
    body = {name: value for name, value in body.items() if value is not None}
    headers = {"authorization": "Bearer key-a"} | (headers or {})
    return await gateway.client.post("/v1/chat/completions", json=body, headers=headers)


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        (b"user=u42, feature=onboarding", {"user": "u42", "feature": "onboarding"}),
        (b" user = Am%C3%A9lie%2C%20B ;ttl=3;x,,", {"user": "Am\xe9lie, B"}),
        (b"token=YQ==,user=,a=1,a=1", {"token": "YQ==", "a": "1"}),
        (b"a=" + b"%C3%A9" * 64, {"a": "\xe9" * 64}),
    ],
)
def test_the_header_is_baggage_and_survives_storing(header, expected):
    assert labels.parse_header(header) == expected == labels.decode(labels.encode(expected))


def read(header):
    try:
        return labels.parse_header(header.encode())
    except ValueError as error:
        return str(error)


NAMES = st.sampled_from(["user", "u", "User", "team", "request", "n" * 32, "n" * 33, *"abcdefghi"])
VALUES = st.text("a/:@.-_=% \n\xe9", max_size=3) | st.sampled_from(["u42", "x" * 128, "x" * 129])


@given(st.lists(st.tuples(NAMES, VALUES).map("=".join), min_size=1, max_size=10), st.sampled_from([",", ", "]))
def test_a_plain_header_reads_as_it_would_with_a_property(members, comma):
    assert read(comma.join(members)) == read(comma.join(members) + ";ttl=3")


@given(st.dictionaries(NAMES, st.text(min_size=1) | st.just(",user=x,")), st.sets(NAMES))
def test_labels_picked_from_a_text_are_those_that_were_encoded(own, names):
    text = labels.encode(own)
    assert labels.only(text, tuple(names)) == labels.encode({name: own.get(name, "") for name in names})
    assert [labels.value_in(text, name) for name in names] == [own.get(name, "") for name in names]


async def test_a_bad_header_gets_a_400_that_says_why_and_holds_nothing(rig):
    box = await rig.sandbox()
    gateway = await rig.gateway(policy("budgets: [1000/day]"))
    faults = {
        "user": "NAME=VALUE",
        "User=a": "not a label's name",
        f"{'n' * 33}=a": "not a label's name",
        "user=a b": "percent-encode",
        "user=100%": "percent-encode",
        "user=%ff": "not UTF-8",
        f"user={'x' * 129}": "128 bytes",
        "user=a,user=b": "two values",
        ",".join(f"n{number}=a" for number in range(9)): "more than 8",
        **{f"{name}=x": "sets the label" for name in labels.SET_BY_GATEWAY},
    }
    for header, cause in faults.items():
        reply = await gateway.generate("key-a", sent(header))
        assert reason(reply) == (400, "bad_request")
        assert cause in reply.json()["error"]["message"]
    assert (box.billed, await gateway.figures("key-a")) == (0, (0, 0, 1000))


async def test_the_header_is_not_forwarded(start, wire):
    gateway = await start()
    for method, path in (("GET", "/anything"), ("POST", "/paid")):
        await gateway.client.request(method, path, headers=sent("user=u42") | {"x_creditgate_labels": "user=u42"})
    assert len(wire.requests) == 2
    assert "u42" not in repr(wire.requests)


@pytest.mark.both_stores
async def test_a_caller_can_neither_shed_nor_forge_the_labels_of_its_team_or_key(rig):
    await rig.sandbox()
    gateway = await rig.gateway(policy("labels: {department: ml}"))
    own = {"user": "ada", "department": "sales"}
    _, key = await gateway.run(key_actions.create_key, "op", "a", "", None, [], None, own)
    for header in ("department=hr,user=bob,feature=x", "department=,user=,feature=x"):
        reply = await gateway.generate(key, sent(header))
        assert labels_of(rig, reply) == {"department": "ml", "user": "ada", "feature": "x", "model": "essence-1"}


@pytest.mark.both_stores
async def test_any_text_is_kept_whole_except_a_credential(rig):
    await rig.sandbox()
    gateway = await rig.gateway(policy("budgets: [{limit: 9000, per: day, each: [a, b, c, d]}]"))
    _, key = await gateway.run(key_actions.create_key, "op", "a", "", None, [])
    values = {name: "".join(chr(0x800 + 37 * n + 997 * at) for n in range(42)) for at, name in enumerate("abcdef")}
    values["g"] = "\0\n'%,=\\?"
    reply = await gateway.generate(key, sent(f"{labels.encode(values)}h={key}"))
    await rig.clock.advance(2)
    assert labels_of(rig, reply) == values | {"h": "***", "model": "essence-1"}
    assert gateway.services.context.ledger.available
    assert rig.look(lambda tx: len({*usage.backlog(tx.store)})) == 1


async def test_a_chat_names_its_user_unless_something_else_has(rig):
    await rig.sandbox("openai")
    gateway = await rig.gateway(CHAT % "5 USD/day")
    for fields in ({"user": "u1"}, {"safety_identifier": "u1"}, {"metadata": {"user_id": "u1"}}):
        assert labels_of(rig, await chat(gateway, **fields)) == {"user": "u1", "model": "gpt-4o"}
    assert labels_of(rig, await chat(gateway, sent("user=u2"), user="u1"))["user"] == "u2"
    long = [labels_of(rig, await chat(gateway, user="x" * 200 + end))["user"] for end in "12"]
    assert (len({*long}), {*map(len, long)}) == (2, {128})


async def test_a_model_that_could_be_read_two_ways_cannot_escape_its_budget(rig):
    await rig.sandbox("openai")
    gateway = await rig.gateway(CHAT % "{limit: 0 USD, per: day, where: {model: GPT-4o-mini}}")
    assert (await chat(gateway)).status_code == 200
    assert reason(await chat(gateway, model="gpt-4o-mini-2024-07-18")) == (402, "team_budget")
    refusal = await chat(gateway, model="gpt-4o-mini")
    assert reason(refusal) == (402, "team_budget")
    assert "model=gpt-4o-mini" in refusal.json()["error"]["message"]
    body = b'{"model": "gpt-4o", "model": "gpt-4o-mini", "max_tokens": 5, "messages": []}'
    headers = {"authorization": "Bearer key-a", "content-type": "application/json"}
    assert reason(await gateway.client.post("/v1/chat/completions", content=body, headers=headers))[0] == 400


@pytest.mark.both_stores
async def test_a_token_budget_holds_the_most_and_settles_at_the_usage(rig):
    await rig.sandbox("openai")
    gateway = await rig.gateway(CHAT % "{limit: 10000 tokens, per: day}")

    async def figures():
        await rig.clock.settle()
        [budget] = exact(await gateway.client.get("/_gateway/budget", headers={"authorization": "Bearer key-a"}))[
            "budgets"
        ]
        return budget["spent"], budget["held"], budget["unit"]

    used = (await chat(gateway)).json()["usage"]["total_tokens"]
    assert await figures() == (used, 0, "tokens")
    refusal = await chat(gateway, max_tokens=10_000)
    assert reason(refusal) == (402, "team_budget")
    message = refusal.json()["error"]["message"]
    assert "could use at most 10" in message
    fits = int(message.partition("limit of ")[2].split()[0].replace(",", ""))
    assert reason(await chat(gateway, max_tokens=fits + 2))[0] == 402
    reply = (await chat(gateway, max_tokens=fits)).raise_for_status()
    used += reply.json()["usage"]["total_tokens"]
    unlimited = await chat(gateway, max_tokens=None)
    assert unlimited.headers["x-creditgate-output-limit"] == "4096"
    assert (await chat(gateway, messages="not a list")).status_code == 400
    assert await figures() == (used + unlimited.json()["usage"]["total_tokens"], 0, "tokens")
    await gateway.run(actions.resolve, "op", unlimited.headers["x-creditgate-id"], False)
    assert await figures() == (used, 0, "tokens")


async def test_sessions_and_jobs_keep_the_labels_that_admitted_them(rig):
    box = await rig.sandbox(job_outcome="failed")
    gateway = await rig.gateway(policy("budgets: [{limit: 1000, per: day, each: user}]"))
    await gateway.generate("key-a", sent("user=job"))
    await start_cloud(gateway, headers=sent("user=cloud"), model="essence-2")
    mint = {"scope": "livekit-cloud", "agent_code": "A1", "room_name": "minted", "livekit_url": "wss://livekit.invalid"}
    minted = await gateway.post("/v1/runtime-tokens/mint", "key-a", sent("user=minted"), **mint)
    await start_directly(rig, gateway, minted.json()["scoped_token"], "minted")
    for headers in (sent("user=hosted"), None, sent("user=other")):
        await gateway.post("/v1/runtime-tokens/request", "key-a", headers, agent_id="A1", transaction_id="t1")
        await rig.clock.advance(60)
    users = Counter()
    for entry in rig.look(lambda tx: [*tx.store.entries()]):
        users[labels.decode(entry.labels).get("user")] += entry.spent
    assert users.keys() == {"job", "cloud", "minted", "hosted"}
    assert [user for user, spent in users.items() if not spent] == ["job"]
    assert box.billed


async def test_the_log_has_the_callers_labels(rig):
    await rig.sandbox()
    gateway = await rig.gateway(policy())
    with structlog.testing.capture_logs() as lines:
        await gateway.generate("key-a", sent("user=a%0Ab"))
        await rig.clock.settle()
    assert [line["labels"] for line in lines if line["event"] == "forwarded"] == [{"user": "a\nb"}]
