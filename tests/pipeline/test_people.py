"""JWTs, as gateway keys and on the admin port."""

import base64
import socket
import sys
import time
from urllib.parse import parse_qs, urlsplit

import httpx
import pytest
import respx
from joserfc import jwk, jws, jwt

from gateway.admin import explaining
from gateway.watchers import issuer_keys
from tests.support.processes import Process, wait_for
from tests.support.rig import reason
from tests.support.teams import policy, statuses

pytestmark = pytest.mark.anyio

ISSUER = "http://127.0.0.1:1/realm"
IDENTITY = """
identity:
  issuer: %s
  audience: creditgate
  team_claim: groups
  labels: {user: sub, site: office.city}
  roles: {admin: [platform], viewer: [finance], lead: {support: [support-leads]}}
"""
KEY, NEXT_KEY = (jwk.ECKey.generate_key("P-256", {"kid": kid}) for kid in ("one", "two"))


class Issuer:
    def __init__(self, routes, clock):
        self.keys, self.is_down, self._clock = [KEY], False, clock
        routes.get(f"{ISSUER}/.well-known/openid-configuration").respond(
            json={"issuer": ISSUER, "jwks_uri": f"{ISSUER}/keys"}
        )
        self.fetches = routes.get(f"{ISSUER}/keys").mock(side_effect=self._list_keys)
        routes.route(host="127.0.0.1").pass_through()

    def _list_keys(self, request):
        keys = [key.as_dict(private=key.key_type == "oct") for key in self.keys]
        return httpx.Response(503) if self.is_down else httpx.Response(200, json={"keys": keys})

    def token(self, key=KEY, header=None, **claims):
        claims = {
            "iss": ISSUER,
            "aud": "creditgate",
            "sub": "ada",
            "groups": ["a"],
            "exp": self._clock.now() + 86400,
        } | claims
        claims = {name: value for name, value in claims.items() if value is not None}
        return jwt.encode({"alg": "ES256", "kid": key.kid} | (header or {}), claims, key)


@pytest.fixture
def issuer(rig):
    with respx.mock(assert_all_called=False) as routes:
        yield Issuer(routes, rig.clock)


@pytest.fixture
async def gateway(rig, issuer):
    rig.box = await rig.sandbox(balance=100_000)
    return await rig.gateway(policy(top=(IDENTITY % ISSUER).replace("support: [", "a: [")))


async def test_a_token_names_its_team_and_labels_and_never_reaches_the_provider(rig, gateway, issuer):
    token = issuer.token(groups=["everyone", "b", "a"], aud=["other", "creditgate"])
    reply = await gateway.generate(token, {"x-creditgate-labels": "user=bob,site=rome,feature=x"})
    story = rig.look(explaining.explain, reply.headers["x-creditgate-id"])
    assert (story["team"], story["labels"]) == (
        "a",
        {"user": "ada", "site": "(none)", "feature": "x", "model": "essence-1"},
    )
    assert token not in repr(rig.box.calls)


async def test_what_is_wrong_with_a_token_gets_a_401(rig, gateway, issuer):
    now, shared = rig.clock.now(), jwk.OctKey.import_key("s" * 32, {"kid": "shared"})
    issuer.keys.append(shared)
    head, claims, signature = issuer.token().split(".")
    unsigned = base64.urlsafe_b64encode(b'{"alg": "none"}').decode().rstrip("=")
    for token in [
        issuer.token(exp=now),
        issuer.token(exp=None),
        issuer.token(exp="never"),
        issuer.token(nbf=now + 60),
        issuer.token(iat=now + 60),
        issuer.token(aud="other"),
        issuer.token(aud=None),
        issuer.token(iss="http://127.0.0.1:1/other"),
        issuer.token(groups=["nobody"]),
        issuer.token(groups=None),
        issuer.token(NEXT_KEY, {"kid": "one", "jwk": NEXT_KEY.as_dict(private=False)}),
        issuer.token(shared, {"alg": "HS256"}),
        f"{unsigned}.{claims}.",
        f"{head}.{issuer.token(sub='bob').split('.')[1]}.{signature}",
        f"W10.{claims}.{signature}",
        f"{head}.{claims}.!",
        "a.b.c",
    ]:
        assert reason(await gateway.generate(token)) == (401, "bad_key"), token
    assert rig.box.billed == 0


async def test_a_token_is_verified_once_and_still_expires(rig, gateway, issuer, monkeypatch):
    verified, verify = [], jws.deserialize_compact
    monkeypatch.setattr(jws, "deserialize_compact", lambda *given, **more: verified.append(1) or verify(*given, **more))
    token = issuer.token(exp=rig.clock.now() + 100)
    assert [(await gateway.generate(token)).status_code for _ in range(3)] == [200] * 3
    assert len(verified) == 1
    await rig.clock.jump_to(rig.clock.now() + 100)
    assert reason(await gateway.generate(token)) == (401, "bad_key")


async def test_made_up_key_ids_cause_one_fetch(gateway, issuer):
    before = issuer.fetches.call_count
    for _ in range(2):
        assert await statuses(gateway.generate(issuer.token(NEXT_KEY, {"kid": str(n)})) for n in range(50)) == {401: 50}
    assert issuer.fetches.call_count == before + 1


async def test_an_outage_is_ridden_out_and_a_withdrawn_key_stops(rig, gateway, issuer):
    issuer.is_down = True
    await rig.clock.jump_to(rig.clock.now() + 3600)
    token = issuer.token(sub="new")
    assert (await gateway.generate(token)).status_code == 200
    assert reason(await (await rig.gateway(None)).generate(token)) == (503, "identity_unavailable")
    issuer.is_down, issuer.keys = False, [NEXT_KEY]
    await rig.clock.jump_to(rig.clock.now() + issuer_keys.REFRESH_EVERY)
    assert [(await gateway.generate(own)).status_code for own in (token, issuer.token(NEXT_KEY))] == [401, 200]


async def test_groups_give_roles_on_the_admin_port(admin_port, issuer):
    await admin_port.open(IDENTITY % ISSUER)
    for group, expected in {"finance": "viewer", "support-leads": "lead", "support": None}.items():
        reply = await admin_port.admin.get("/api/me", headers={"authorization": f"Bearer {issuer.token(groups=group)}"})
        assert (reply.status_code, reply.json().get("role")) == (200 if expected else 403, expected)


class RealIssuer:
    """oidc-provider-mock, which makes a new key each time that it starts."""

    def __init__(self, folder):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self._port = probe.getsockname()[1]
        self.url, self._folder, self.process = f"http://127.0.0.1:{self._port}", folder, None

    def restart(self):
        if self.process:
            self.process.kill()
        arguments = "-m", "oidc_provider_mock", "--port", str(self._port)
        self.process = Process(arguments, self._folder / "issuer.log", None, sys.executable)
        wait_for(lambda: "running on" in self.process.log.lower())

    def sign_in(self, name, groups):
        client = {"client_id": "creditgate", "redirect_uri": "http://127.0.0.1:1/back"}
        with httpx.Client(base_url=self.url, verify=False) as issuer:
            issuer.put(f"/users/{name}", json={"groups": groups, "email": f"{name}@example.com"}).raise_for_status()
            asked = client | {"response_type": "code", "scope": "openid email"}
            back = issuer.post("/oauth2/authorize", params=asked, data={"sub": name}).headers["location"]
            grant = {"grant_type": "authorization_code", "code": parse_qs(urlsplit(back).query)["code"][0]}
            return issuer.post("/oauth2/token", data=client | grant, auth=("creditgate", "x")).json()["id_token"]


async def test_a_real_issuer_signs_in_a_caller_and_an_administrator_and_rotates_its_key(admin_port, rig, tmp_path):
    issuer = RealIssuer(tmp_path)
    try:
        issuer.restart()
        rig.clock.time = time.time()
        await admin_port.open(IDENTITY % issuer.url)
        tokens = []
        for _ in range(2):
            rig.clock.time = time.time()
            tokens.append(issuer.sign_in("ada", ["research"]))
            assert await admin_port.spend(tokens[-1], 1) == [200]
            headers = {"authorization": f"Bearer {issuer.sign_in('grace', ['platform'])}"}
            assert (await admin_port.admin.post("/api/resume", json={"team": "support"}, headers=headers)).is_success
            if len(tokens) == 1:
                issuer.restart()
        assert await admin_port.spend(tokens[0], 1) == [401]
        assert [own["actor"] for own in await admin_port.get("actions")] == ["grace@example.com (JWT)"] * 2
        assert [(row["user"], row["calls"]) for row in (await admin_port.get("report?by=user"))["rows"]] == [("ada", 2)]
    finally:
        issuer.process.kill()
