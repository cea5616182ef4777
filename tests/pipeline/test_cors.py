import pytest

from tests.support.teams import policy

pytestmark = pytest.mark.anyio

PAGE = "https://app.example.com"
ASKING = {"access-control-request-method": "POST", "access-control-request-headers": "api-secret, content-type"}


async def test_only_listed_pages_can_call_and_a_preflight_never_reaches_the_provider(rig):
    seen = []

    async def provider(scope, receive, send):
        seen.append(scope["method"])
        await send({"type": "http.response.start", "status": 200, "headers": [(b"Access-Control-Allow-Origin", b"*")]})
        await send({"type": "http.response.body", "body": b"{}"})

    await rig.serve(provider, "bithuman", lifespan="off")
    gateway = await rig.gateway(policy(top="cors_origins: [HTTPS://App.example.com:443/]"))
    for origin, allowed in ((PAGE, PAGE), ("https://other.example", None)):
        replies = [
            await gateway.client.options("/v1/agent/generate", headers={"origin": origin} | ASKING),
            await gateway.client.get("/v1/agents", headers={"origin": origin, "api-secret": "key-a"}),
            await gateway.client.get("/v1/agents", headers={"origin": origin}),
        ]
        assert [own.status_code for own in replies] == [200 if allowed else 400, 200, 401]
        assert [own.headers.get("access-control-allow-origin") for own in replies] == [allowed] * 3
    assert "OPTIONS" not in seen
    assert "x-creditgate-reason" in replies[2].headers["access-control-expose-headers"]


def test_an_origin_with_a_path_is_a_fault(faults):
    assert "no path" in faults("cors_origins: [https://app.example.com/login]")
