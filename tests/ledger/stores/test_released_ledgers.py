"""The ledgers that commit d096759 wrote, opened by the present code. `ledgers/make_d096759.py` tells their story."""

import json
import shutil
from pathlib import Path

import httpx
import psycopg
import pytest

from gateway.admin import actions, overview
from gateway.cli import app
from gateway.documents import encode_json
from gateway.ledger.stores import sqlite_path
from tests.support.rig import GENERATE, SECRET, reason

pytestmark = [pytest.mark.anyio, pytest.mark.both_stores]

FOLDER = Path(__file__).with_name("ledgers")
FACTS = json.loads((FOLDER / "d096759.json").read_text())
START_SESSION = "/v1/runtime-tokens/request"
TAKEOVER = 15  # This many seconds are enough for the old replica to be taken for dead.
# A migration sums the last hour by the store's own clock, by which these ledgers' last hour is long past.
LAST_HOUR = {"burn_per_hour", "seconds_left"}


@pytest.fixture
def old(rig, store):
    """Puts the old ledger in the store, sets the clock to its last moment, and returns what is known about it."""
    if store.startswith("sqlite"):
        shutil.copy(FOLDER / "d096759.db", sqlite_path(store))
    else:
        with psycopg.connect(store) as connection:
            connection.execute((FOLDER / "d096759.sql").read_text())
    facts = FACTS[store.partition(":")[0]]
    rig.clock.time = facts["now"]
    return facts


@pytest.fixture
async def box(rig, old):
    """A provider with the jobs and the session that the old gateway left running."""
    rig.clock.time = old["session"]["began"]
    box = await rig.sandbox(job_seconds=3600)
    async with httpx.AsyncClient(base_url=rig.urls["bithuman"], headers={"api-secret": SECRET}, verify=False) as client:
        for agent in ("will-fail", "will-succeed"):
            (await client.post(GENERATE, json={"model": "essence-1", "agent_id": agent})).raise_for_status()
        box.configure(balance=old["session"]["balance_before"])
        (await client.post(START_SESSION, json=old["session"]["request"])).raise_for_status()
    rig.clock.time = old["now"]
    return box


@pytest.fixture
async def gateway(rig, box):
    gateway = await rig.gateway(FACTS["policy"])
    await rig.clock.advance(TAKEOVER)
    return gateway


@pytest.fixture
def command(store, capsys):
    def command(line):
        capsys.readouterr()
        assert not app([*line.split(), "--store", store], standalone_mode=False)
        return capsys.readouterr().out

    return command


def shown(rig, view):
    """What a command would print, if it ran on the rig's clock."""
    return json.loads(encode_json(rig.look(view)))


def cut_to(new, old):
    """`new` without the fields that were added after `old` was written, or that depend on the real clock."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {name: cut_to(value, old[name]) for name, value in new.items() if name in old.keys() - LAST_HOUR}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return [*map(cut_to, new, old)]
    return new


async def test_it_verifies_and_tells_what_the_old_version_told(rig, old, command):
    assert command("ledger verify").startswith("Every total equals")
    views = {"status": overview.overview, "keys list": overview.keys}
    for question, said in old["said"].items():
        answer = shown(rig, views[question]) if question in views else json.loads(command(f"{question} --json"))
        assert cut_to(answer, said) == cut_to(said, said), question


async def test_its_keys_work_within_their_budgets_or_stay_revoked(old, gateway):
    plain, capped, revoked = (old["keys"][name] for name in ("plain", "capped", "revoked"))
    assert (await gateway.generate(plain)).status_code == 200
    assert (await gateway.generate(capped)).status_code == 200
    assert reason(await gateway.generate(capped)) == (402, "key_budget")
    assert (await gateway.generate(revoked)).status_code == 401


async def test_its_grant_can_be_spent_once(gateway):
    assert (await gateway.generate("design-key")).status_code == 200
    assert reason(await gateway.generate("design-key")) == (402, "team_budget")
    assert await gateway.figures("design-key") == (750, 0, 0)


async def test_its_paused_team_is_refused_until_it_is_resumed(gateway):
    assert reason(await gateway.generate("interns-key"))[1] == "paused"
    await gateway.run(actions.set_paused, "ada", "interns", False)
    assert (await gateway.generate("interns-key")).status_code == 200
    assert await gateway.figures("interns-key") == (500, 0, 500)


async def test_its_reply_is_replayed_at_no_charge(old, box, gateway):
    before = await gateway.figures("research-key"), box.count("POST", GENERATE)
    again = await gateway.generate("research-key", {"idempotency-key": "once"})
    assert (reason(again), again.json()) == ((200, "replay"), old["first_reply"])
    assert (await gateway.figures("research-key"), box.count("POST", GENERATE)) == before


async def test_its_uncertain_charges_and_its_call_in_flight_stay_charged_until_resolved(rig, gateway):
    uncertain = shown(rig, overview.overview)["uncertain"]
    assert [charge["amount"] for charge in uncertain] == [250, 500, 250]
    assert await gateway.figures("research-key") == (2750, 0, 2250)
    for charge, was_billed in zip(uncertain, (True, False, True), strict=True):
        await gateway.run(actions.resolve, "ada", charge["id"], was_billed, None)
    assert shown(rig, overview.overview)["uncertain"] == []
    assert await gateway.figures("research-key") == (2250, 0, 2750)


async def test_its_job_that_fails_is_refunded_once_and_the_other_stays_charged(rig, box, gateway):
    box.finish_job("will-fail", failed=True)
    box.finish_job("will-succeed")
    await rig.clock.advance(35)
    assert await gateway.figures("research-key") == (2500, 0, 2500)
    await gateway.get("/v1/agent/status/will-fail", "research-key")
    await rig.clock.settle()
    assert await gateway.figures("research-key") == (2500, 0, 2500)


async def test_its_session_is_taken_over_funded_and_ended_at_the_providers_figure(rig, old, box, gateway):
    [session] = box.sessions
    another = old["session"]["request"] | {"room_name": "room-2"}
    assert reason(await gateway.post(START_SESSION, "support-key", **another))[1] == "max_sessions"
    await rig.clock.advance(60)
    [live] = shown(rig, overview.sessions)
    assert session.live
    assert live["spent"] >= 7
    await gateway.run(actions.stop_session, "ada", live["id"])
    await rig.clock.advance(20)
    assert not session.live
    assert await gateway.figures("support-key") == (session.credits, 0, 600 - session.credits)
    assert (await gateway.post(START_SESSION, "support-key", **another)).status_code == 200
