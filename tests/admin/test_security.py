import stat

import pytest

from gateway.admin.token import stored_token
from tests.support.admin import RESEARCH, SUPPORT
from tests.support.processes import ADMIN_TOKEN
from tests.support.rig import SECRET

pytestmark = pytest.mark.anyio

VIEWS = "overview", "chart", "report", "sessions", "refusals", "keys", "actions"
ACTIONS = "pause", "resume", "grant", "stop", "resolve"


async def test_every_api_route_needs_the_token(admin_port):
    await admin_port.open()
    routes = [("GET", view) for view in (*VIEWS, "calls/1")] + [("POST", action) for action in ACTIONS]
    for wrong in (
        "",
        "Bearer",
        f"Bearer {ADMIN_TOKEN[:-1]}",
        f"Basic {ADMIN_TOKEN}",
        f"Bearer {RESEARCH}",
        b"Bearer \xff",
    ):
        for method, path in routes:
            headers = {"authorization": wrong}
            reply = await admin_port.admin.request(method, f"/api/{path}", json={"team": "research"}, headers=headers)
            assert (reply.status_code, reply.headers["www-authenticate"]) == (401, "Bearer"), (wrong, path)
    assert await admin_port.get("actions") == []


async def test_another_site_is_refused_even_with_the_token(admin_port):
    await admin_port.open()

    async def pause(headers):
        return await admin_port.admin.post("/api/pause", json={"team": "research"}, headers=headers)

    foreign = [{"origin": origin} for origin in ("https://other.example", "null", "http://127.0.0.1:1")]
    for headers in foreign + [{"sec-fetch-site": upstream} for upstream in ("cross-site", "same-site")]:
        reply = await pause(headers)
        assert (reply.status_code, reply.headers.get("access-control-allow-origin")) == (403, None), headers
    assert await admin_port.get("actions") == []
    assert (await pause({"origin": str(admin_port.admin.base_url), "sec-fetch-site": "same-origin"})).status_code == 200


async def test_a_rebound_name_reaches_nothing(admin_port):
    await admin_port.open()
    ours = dict.fromkeys(("localhost:1", "127.0.0.1", "[::1]:1", "gateway:8403", "gate.example.com:443"), 200)
    others = dict.fromkeys(("other.example", "127.0.0.1.other.example:1", "a.gate.example.com", "[::1"), 403)
    for host, status in (ours | others).items():
        for path in ("/", "/metrics", "/api/overview"):
            assert (await admin_port.admin.get(path, headers={"host": host})).status_code == status, (host, path)


async def test_the_proxy_port_serves_none_of_it(admin_port):
    await admin_port.open()
    for token in (ADMIN_TOKEN, RESEARCH):
        headers = {"authorization": f"Bearer {token}"}
        for prefix in ("", "/_gateway", "/bithuman"):
            for method, path in (("POST", "/api/pause"), ("GET", "/api/overview"), ("GET", "/metrics")):
                request = {"json": {"team": "research"}, "headers": headers}
                assert (await admin_port.gateway.client.request(method, prefix + path, **request)).is_client_error
    assert await admin_port.get("actions") == []


async def test_replies_hold_no_secret_and_forbid_foreign_content(admin_port, rig):
    await admin_port.open()
    await admin_port.spend(RESEARCH, 5)
    await admin_port.gateway.get(f"/careless/{RESEARCH}", RESEARCH)
    id = await admin_port.start_session()
    await rig.clock.advance(1)
    for path in ("/", "/metrics", f"/api/calls/{id}", *(f"/api/{view}" for view in VIEWS)):
        reply = (await admin_port.admin.get(path)).raise_for_status()
        assert not [secret for secret in (SECRET, RESEARCH, SUPPORT, ADMIN_TOKEN) if secret in reply.text], path
        assert reply.headers["content-security-policy"].startswith("default-src 'self';")


def test_the_stored_token_is_private_and_lasts(tmp_path):
    path = tmp_path / "new" / "admin-token"
    assert stored_token(path) == stored_token(path) != stored_token(tmp_path / "other")
    assert (stat.S_IMODE(path.stat().st_mode), list(path.parent.iterdir())) == (0o600, [path])
