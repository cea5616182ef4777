import pytest

from gateway.admin.app import create_admin_app
from gateway.admin.endpoints import ENDPOINTS
from tests.support.admin import POLICY, RESEARCH, SESSION, START_SESSION, SUPPORT
from tests.support.processes import ADMIN_TOKEN
from tests.support.rig import reason

pytestmark = pytest.mark.anyio

# Each route, a body that is valid for it, and the roles that may use it. The lead is support's.
ALL = "admin viewer lead"
TABLE = {
    **{
        f"GET /{view}": (None, ALL)
        for view in ("me", "overview", "chart", "report", "sessions", "refusals", "actions", "keys", "openapi.json")
    },
    "GET /calls/{id}": (None, ALL),
    "GET /tokens": (None, "admin viewer"),
    "POST /keys": ({"team": "support"}, "admin lead"),
    "POST /keys/{id}/rotate": ({}, "admin lead"),
    "DELETE /keys/{id}": (None, "admin lead"),
    "POST /stop": ({"id": "{id}"}, "admin lead"),
    "POST /tokens": ({"name": "new", "role": "viewer"}, "admin"),
    "DELETE /tokens/{id}": (None, "admin"),
    "POST /pause": ({"team": "research"}, "admin"),
    "POST /resume": ({"team": "support"}, "admin"),
    "POST /grant": ({"team": "support", "amount": "1 USD"}, "admin"),
    "POST /resolve": ({"id": "{id}", "outcome": "void"}, "admin"),
    "POST /resolve-all": ({"outcome": "void", "team": "support"}, "admin"),
    "POST /assign": ({"kind": "agent", "ids": ["A9"], "team": "support", "provider": "isolated"}, "admin"),
}


@pytest.fixture
async def port(admin_port, rig):
    await admin_port.open()
    text = POLICY.replace("teams:", "  isolated: {profile: bithuman, base_url: $bithuman, isolate: true}\nteams:")
    await rig.edit(admin_port.gateway, text.replace("1000, per: day", "10 USD, per: day"))
    return admin_port


async def token(port, role, name="ada"):
    reply = await port.post("tokens", name=name, role=role, team="support" if role == "lead" else None)
    return {"authorization": f"Bearer {reply.json()['token']}"}


async def test_the_table_has_every_route(port):
    mounted = next(own for own in create_admin_app(port.gateway.services, "t").routes if own.path == "/api").routes
    served = {f"{method} {own.path}" for own in mounted for method in own.methods - {"HEAD"}}
    assert served == TABLE.keys() == {f"{own.method} {own.path}" for own in ENDPOINTS}


@pytest.mark.parametrize("role", ["admin", "viewer", "lead", None])
async def test_every_route_for_every_role(port, role):
    headers = await token(port, role) if role else {"authorization": ""}
    call = (await port.gateway.generate(SUPPORT)).headers["x-creditgate-id"]
    ids = {
        "calls": call,
        "resolve": call,
        "stop": await port.start_session(),
        "keys": (await port.post("keys", team="support")).json()["id"],
        "tokens": (await port.post("tokens", name="other", role="viewer")).json()["id"],
    }
    before = await port.get("actions")
    for route, (body, roles) in TABLE.items():
        method, path = route.split()
        id = ids.get(path.split("/")[1], "")
        body = body and {name: id if value == "{id}" else value for name, value in body.items()}
        reply = await port.admin.request(method, f"/api{path.replace('{id}', id)}", json=body, headers=headers)
        assert reply.status_code == (401 if role is None else 200 if role in roles else 403), (route, reply.text)
    acted = [own for own in await port.get("actions") if own not in before]
    assert {own["actor"].split()[0] for own in acted} == ({"ada"} if role in ("admin", "lead") else set())


async def test_a_lead_sees_nothing_of_other_teams_on_any_route(port, rig):
    lead = await token(port, "lead")
    key = (await port.post("keys", team="research", name="research-ci", labels={"user": "research-user"})).json()
    call = (await port.gateway.generate(key["key"])).headers["x-creditgate-id"]
    uncertain = await port.leave_uncertain()
    session = (await port.gateway.post(START_SESSION, RESEARCH, **SESSION, room_name="research-room")).headers[
        "x-creditgate-id"
    ]
    refused = (await port.gateway.generate(RESEARCH, model="expression-2")).headers["x-creditgate-id"]
    await port.post("grant", team="research", amount="1 USD")
    await port.spend(SUPPORT, 1)
    await rig.clock.advance(2)
    views = [route.split()[1] for route, (_, roles) in TABLE.items() if route.startswith("GET") and "{" not in route]
    views += [
        "/report?by=team,key,user&where=team=*",
        "/report?format=csv&where=team=research",
        "/overview?label=team=research",
    ]
    for path in views:
        text = (await port.admin.get(f"/api{path}", headers=lead)).text
        assert not [word for word in ("research", key["id"], call, uncertain, session, refused) if word in text], path
    assert [row["spent"] for row in (await port.admin.get("/api/report?by=provider", headers=lead)).json()["rows"]] == [
        250
    ]
    assert (await port.admin.get("/api/overview", headers=lead)).json()["accounts"] == []
    for method, path, body in [
        *(("GET", f"calls/{id}", None) for id in (call, uncertain, refused)),
        ("POST", "stop", {"id": session}),
        ("POST", f"keys/{key['id']}/rotate", {}),
        ("DELETE", "keys/research-ci", None),
    ]:
        assert (await port.admin.request(method, f"/api/{path}", json=body, headers=lead)).status_code == 404, path
    assert (await port.admin.post("/api/keys", json={"team": "research"}, headers=lead)).status_code == 403


@pytest.mark.both_stores
async def test_a_token_is_stored_as_a_hash_and_stops_when_revoked(port, rig):
    created = (await port.post("tokens", name="ada", role="viewer")).json()
    headers = {"authorization": f"Bearer {created['token']}"}
    assert created["token"][-20:] not in repr(rig.look(lambda tx: tx.store.scan("", "~")))
    assert (
        await port.admin.get("/api/me", headers={"authorization": headers["authorization"][:-1]})
    ).status_code == 401
    assert (await port.admin.get("/api/me", headers=headers)).json()["role"] == "viewer"
    await port.admin.delete(f"/api/tokens/{created['id']}")
    assert (await port.admin.get("/api/me", headers=headers)).status_code == 401
    for body in ({"role": "lead"}, {"role": "admin", "team": "support"}, {"role": "root"}):
        assert (await port.post("tokens", name="x", **body)).status_code == 400


async def test_metrics_can_need_a_token(port, rig):
    url = await rig.serve(create_admin_app(port.gateway.services, ADMIN_TOKEN, private_metrics=True), lifespan="off")
    asked = [{"authorization": ""}, *[await token(port, role) for role in ("lead", "viewer")], {}]
    assert [(await port.admin.get(f"{url}/metrics", headers=own)).status_code for own in asked] == [401, 403, 200, 200]


@pytest.mark.both_stores
async def test_both_secrets_share_one_budget_during_the_grace_and_the_spend_carries_over(port, rig):
    old = (await port.post("keys", team="support", budget="10 USD", expires="30d")).json()
    assert await port.spend(old["key"], 1) == [200]
    new = (await port.post(f"keys/{old['id']}/rotate", grace="1h")).json()
    assert await port.spend(old["key"], 1) + await port.spend(new["key"], 1) == [200, 200]
    assert (await port.get("keys"))[0]["grace_until"] == "2026-12-21T11:00:00Z"
    await rig.clock.jump_to(rig.clock.now() + 3600)
    assert reason(await port.gateway.generate(old["key"])) == (401, "bad_key")
    newer = (await port.post(f"keys/{new['id']}/rotate", grace="1h")).json()
    newest = (await port.admin.post(f"/api/keys/{new['id']}/rotate")).json()
    assert [await port.spend(own["key"], 1) for own in (new, newer, newest, newest)] == [[401], [401], [200], [402]]
    await port.admin.delete(f"/api/keys/{new['id']}")
    assert await port.spend(newest["key"], 1) == [401]
    assert (await port.post(f"keys/{new['id']}/rotate")).status_code == 400


async def test_a_budget_that_will_run_out_before_it_resets_has_a_forecast(port, rig):
    await port.spend(RESEARCH, 1)
    await rig.clock.jump_to(rig.clock.now() + 3600)

    async def forecast():
        return next(own for own in (await port.get("overview"))["teams"] if own["name"] == "research")["budgets"][
            0
        ].get("runs_out_at")

    assert await forecast() == "2026-12-21T14:00:00Z"
    await rig.clock.jump_to(rig.clock.now() + 5 * 3600)
    assert await forecast() is None
