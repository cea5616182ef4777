"""Budgets with `where`, `each`, rolling windows or a mode of their own."""

import asyncio
from collections import Counter
from contextlib import closing

import pytest

from gateway.admin import grants, overview, reports
from gateway.ledger import budgets, tracking, verify
from gateway.ledger.pruning import prune
from gateway.ledger.records import Allowance, Notice
from gateway.ledger.stores import open_store
from gateway.ledger.transaction import Transaction
from gateway.money import parse_quantity
from gateway.runtime.compiled_policy import CompiledPolicy
from tests.support.clock import START, at
from tests.support.rig import SECRET, exact
from tests.support.teams import policy, start_cloud, statuses

pytestmark = pytest.mark.anyio

EACH_USER = "budgets: [{limit: 500, per: day, each: user}]"


def user(name):
    return {"x-creditgate-labels": f"user={name}"}


async def passed(gateway, calls, key="key-a", headers=None, **body):
    return [(await gateway.generate(key, headers, **body)).status_code for _ in range(calls)].count(200)


async def shown(gateway, labels, key="key-a"):
    headers = {"api-secret": key, "x-creditgate-labels": labels}
    return exact(await gateway.client.get("/_gateway/budget", headers=headers))["budgets"]


@pytest.mark.both_stores
@pytest.mark.parametrize(("team", "shared", "expected"), [(90, 90, 90), (40, 90, 80), (40, 70, 70)])
async def test_300_calls_from_30_users_over_three_replicas(rig, team, shared, expected):
    box = await rig.sandbox(balance=1_000_000)
    own = f"labels: {{dept: ml}}, budgets: [{{limit: 750, per: 5h, each: user}}, {team * 250}/day]"
    top = f"budgets: [{{limit: {shared * 250}, per: quarter, where: {{dept: ml}}}}]"
    replicas = [await rig.gateway(policy(own, other=own, top=top)), await rig.gateway(None), await rig.gateway(None)]
    calls = [(replicas[n // 30 % 3], f"key-{'ab'[n % 2]}", f"u{n % 30}") for n in range(300)]
    replies = await asyncio.gather(*(gateway.generate(key, user(name)) for gateway, key, name in calls))
    admitted = [call for call, reply in zip(calls, replies, strict=True) if reply.status_code == 200]
    assert Counter(reply.status_code for reply in replies) == {200: expected, 402: 300 - expected}
    assert max(Counter(name for _, _, name in admitted).values()) == 3  # With 90 in all, that is every user's count.
    assert max(Counter(key for _, key, _ in admitted).values()) <= team
    assert box.billed == expected * 250


async def test_a_refusal_names_its_scope_and_labels(rig):
    await rig.sandbox(balance=100_000)
    top = "budgets: [{limit: 250, per: year, where: {feature: 'b*'}}]"
    gateway = await rig.gateway(policy(EACH_USER, top=top))
    assert [await passed(gateway, 3, headers=headers) for headers in (user("ada"), user("bob"), None)] == [2, 2, 2]
    error = (await gateway.generate("key-a", user("ada"))).json()["error"]
    assert (error["details"]["reason"], error["details"]["labels"]) == ("team_budget", {"user": "ada"})
    assert "team a (user=ada) has 0 left" in error["message"]
    assert "team a (no user) has 0 left" in (await gateway.generate("key-a")).json()["error"]["message"]
    assert await passed(gateway, 2, "key-b", {"x-creditgate-labels": "feature=beta"}) == 1
    details = (await gateway.generate("key-b", {"x-creditgate-labels": "feature=b2"})).json()["error"]["details"]
    assert details == {
        "reason": "shared_budget", "required": 250, "available": 0,
        "resets_at": "2027-01-01T00:00:00Z", "labels": {"feature": "b2"},
    }  # fmt: skip
    assert [(own.get("labels"), own["spent"]) for own in await shown(gateway, "user=ada")] == [({"user": "ada"}, 500)]
    assert [own["spent"] for own in await shown(gateway, "user=new,feature=b3")] == [0, 250]


@pytest.mark.both_stores
@pytest.mark.parametrize(("per", "seconds", "late"), [("90s", 90, 60), ("5h", 18_000, 300), ("7d", 604_800, 10_080)])
async def test_a_rolling_window_frees_money_a_little_late_and_never_early(rig, per, seconds, late):
    await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(policy(f"budgets: [{{limit: 500, per: {per}}}]"))
    await rig.clock.jump_to(first := START + 17)
    assert await passed(gateway, 1) == 1
    await rig.clock.jump_to(first + seconds - 1)
    assert await passed(gateway, 2) == 1
    await rig.clock.jump_to(first + seconds)
    resets_at = at((await gateway.generate("key-a")).json()["error"]["details"]["resets_at"])
    assert 0 < resets_at - (first + seconds) <= late
    await rig.clock.jump_to(resets_at)
    assert await passed(gateway, 2) == 1


async def test_each_request_breaks_a_loop_but_not_a_sessions_renewals(rig):
    await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(policy("budgets: [{limit: 2 calls, per: 10m, each: request}]"))
    assert await statuses(gateway.generate("key-a", user(n), prompt="same") for n in range(5)) == {200: 2, 429: 3}
    assert 600 <= int((await gateway.generate("key-a", prompt="same")).headers["retry-after"]) <= 610
    assert await passed(gateway, 1, prompt="another") == 1
    renewal = {"agent_id": "A1", "transaction_id": "t1"}
    assert await statuses(gateway.post("/v1/runtime-tokens/request", "key-a", **renewal) for _ in range(4)) == {200: 4}


@pytest.mark.both_stores
@pytest.mark.parametrize("per", ["minute", "day", "total", "30m", "30d"])
@pytest.mark.parametrize("reloads", [True, False], ids=["counted by the reload", "counted by the first call"])
async def test_a_new_budget_counts_what_each_value_has_already_spent(rig, per, reloads, load):
    await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(policy())
    assert await passed(gateway, 1, headers=user("ada")) + await passed(gateway, 2, headers=user("bob")) == 3
    await rig.clock.advance(2)
    assert await passed(gateway, 1, "key-b", user("ada")) == 1
    edited = policy(f"budgets: [{{limit: 500, per: {per}, each: user}}]", top=f"budgets: [1750/{per}]")
    if reloads:
        await rig.edit(gateway, edited)
        limits = gateway.services.context.policy.published().limits
        assert not any(rig.look(tracking.needs_counting, limit, "credits") for limit in limits)
    else:
        text = edited.replace("$bithuman", rig.urls["bithuman"]).replace("$secret", SECRET)
        gateway.services.context.policy = CompiledPolicy(load(text))
    assert [await passed(gateway, 3, headers=user(name)) for name in ("ada", "bob", "cy", "di")] == [1, 0, 2, 0]


@pytest.mark.both_stores
async def test_totals_go_when_their_windows_do(rig):
    await rig.sandbox(balance=100_000)
    own = "budgets: [{limit: 500, per: hour, each: user}, {limit: 500, per: 10m, each: user}]"
    gateway = await rig.gateway(policy(own))

    def stored():
        return rig.look(lambda tx: len(tx.store.scan("allowance/", "allowance0")))

    for name in ("ada", "bob", "ada"):
        await gateway.generate("key-a", user(name))
        await rig.clock.jump_to(rig.clock.now() + 200)
    assert stored() == 4
    await rig.clock.jump_to(START + 900)
    assert stored() == 3
    await rig.clock.jump_to(START + 3601)
    assert stored() == 0


async def test_a_shadow_budget_alerts_and_never_refuses_and_an_enforced_one_does_in_a_shadow_team(rig):
    await rig.sandbox(balance=100_000)
    watched = "budgets: [{limit: 300, per: day, mode: shadow, alert_at: [50%, 150%]}, 750/day]"
    enforced = "mode: shadow, budgets: [250/day, {limit: 500, per: week, mode: enforce}]"
    gateway = await rig.gateway(policy(watched, other=enforced))
    replies = [await gateway.generate("key-a") for _ in range(4)]
    assert [(reply.status_code, reply.headers.get("x-creditgate-shadow")) for reply in replies] == [
        (200, None), (200, "team_budget"), (200, "team_budget"), (402, None)
    ]  # fmt: skip
    assert replies[1].headers["x-creditgate-remaining"] == "250"
    notices = await gateway.run(Transaction.scan, Notice)
    assert sorted(own.event for own in notices if own.details.get("shadow")) == ["budget_150", "budget_50"]
    assert await passed(gateway, 3, "key-b") == 2


async def test_a_session_ends_at_its_users_allowance_whatever_a_shadow_budget_says(rig):
    box = await rig.sandbox(balance=100_000)
    own = "budgets: [{limit: 1, per: day, mode: shadow}, {limit: 10, per: 1h, each: user}]"
    gateway = await rig.gateway(policy(own))
    await start_cloud(gateway, headers=user("ada"), model="essence-2")
    await rig.clock.advance(120)
    assert box.sessions[0].live
    await rig.clock.advance(60)
    assert not box.sessions[0].live
    assert 8 <= box.billed <= 10


async def test_alerts_name_their_labels_and_callers_cannot_flood_them(rig):
    await rig.sandbox(balance=1_000_000)
    gateway = await rig.gateway(policy("budgets: [{limit: 250, per: day, each: user, alert_at: 100%}]"))
    await statuses(gateway.generate("key-a", user(f"%0A{n}")) for n in range(budgets.MOST_ALERTS + 5))
    await rig.clock.settle()
    notices = await gateway.run(Transaction.scan, Notice)
    assert len({own.details["labels"]["user"] for own in notices}) == len(notices) == budgets.MOST_ALERTS
    assert all(own.text.isprintable() and "(user='\\n" in own.text for own in notices)
    assert sum("no more alerts this hour" in own.text for own in notices) == 1


@pytest.mark.both_stores
async def test_a_grant_goes_to_one_allowance_and_lasts_one_window(rig):
    await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(policy("budgets: [{limit: 250, per: 1h, each: user}]", top="budgets: [750/day]"))
    with pytest.raises(ValueError, match="only budgets for each user"):
        await gateway.run(grants.grant, "op", "a", parse_quantity("250"))
    await gateway.run(grants.grant, "op", "a", parse_quantity("250"), None, {"user": "ada"})
    assert [await passed(gateway, 3, headers=user(name)) for name in ("ada", "bob", "cy")] == [2, 1, 0]
    await rig.clock.settle()
    assert [(own["labels"], own["limit"]) for own in rig.look(overview.overview)["allowances"]] == [
        ({"user": "ada"}, 500), ({"user": "bob"}, 250)
    ]  # fmt: skip
    assert rig.look(overview.overview, 9, {"user": "bob"})["teams"][0]["budgets"][0]["spent"] == 250
    await gateway.run(grants.grant, "op", "shared", parse_quantity("1000"))
    await rig.clock.jump_to(START + 3700)
    assert await passed(gateway, 3, headers=user("ada")) == 1


@pytest.mark.both_stores
async def test_pruning_keeps_labels_but_not_requests(rig):
    await rig.sandbox(balance=100_000)
    own = "budgets: [{limit: 9 calls, per: 1m, each: request}, {limit: 1000, per: total, each: user}]"
    gateway = await rig.gateway(policy(own))
    for number in range(3):
        await gateway.generate("key-a", user("ada"), prompt=str(number))
    await rig.clock.jump_to(START + 9 * 86400)
    before = rig.look(reports.report, ["user", "model", "month"])
    with closing(open_store(rig.store)) as store:
        assert prune(store, 86400, rig.clock) == 6
        assert store.query("SELECT labels FROM creditgate_usage WHERE labels != ''") == [
            (",model=essence-1,user=ada,",)
        ]
    assert rig.look(reports.report, ["user", "model", "month"]) == before
    await rig.edit(gateway, policy("budgets: [{limit: 1000, per: year, each: user}]"))
    assert await passed(gateway, 3, headers=user("ada")) == 1


async def test_verify_notices_a_damaged_allowance(rig):
    await rig.sandbox(balance=100_000)
    gateway = await rig.gateway(policy(EACH_USER))
    await gateway.generate("key-a", user("ada"))
    await rig.clock.settle()
    await gateway.run(lambda tx: [tx.drop(own) for own in tx.scan(Allowance)])
    rig.sound = False
    assert rig.look(verify.verify) == ["team:a user=ada: an allowance in credits lacks 250 spent and 0 held"]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("budgets: [{limit: 5, per: 30}]", "has no unit"),
        ("budgets: [{limit: 5, per: 1 month}]", "like 30d"),
        ("budgets: [5/1M]", "like 30d"),
        ("retention: 3M", "would be read as minutes"),
        ("budgets: [{limit: 5, per: 5h, timezone: UTC}]", "no time zone"),
        ("budgets: [{limit: 5, per: quater}]", "did you mean `quarter`"),
        ("budgets: [{limit: 5, per: day, each: User}]", "not a label's name"),
        ("budgets: [{limit: 5, per: day, where: {user: }}]", "no value"),
        ("budgets: [{limit: 5, per: day, where: {team: nobody}}]", "matches no team"),
        ("budgets: [{limit: 5, per: day, where: {operation: agent.generat}}]", "did you mean `agent.generate`"),
        ("budgets: [{limit: 5, per: day, alert_at: 0.5}]", "like 50%"),
        ("budgets: [5 tokens/day]", "priced by the token"),
        ("teams: {a: {labels: {model: x}}}", "sets the label `model`"),
        ("teams: {a: {was: b}, b: {}}", "still a team called b"),
        ("teams: {a: {was: c}, b: {was: c}}", "only one can have its spend"),
    ],
)
def test_a_bad_budget_gets_its_line(faults, text, fault):
    assert (found := faults(text)).startswith("p.yaml:2")
    assert fault in found


def test_a_label_that_looks_misspelt_is_warned_of(load):
    assert "did you mean `user`" in load("budgets: [{limit: 5, per: day, each: users}]").warnings[0]


async def test_a_grant_in_a_unit_says_which_label_that_budget_lacks(rig):
    await rig.sandbox()
    own = "budgets: [{limit: 500, per: day, each: user}, {limit: 2 calls, per: day, each: [user, feature]}]"
    gateway = await rig.gateway(policy(own))
    with pytest.raises(ValueError, match="also goes by `feature`"):
        await gateway.run(grants.grant, "op", "a", parse_quantity("1 calls"), None, {"user": "ada"})
