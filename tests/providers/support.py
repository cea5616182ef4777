from decimal import Decimal

from starlette.responses import Response

from tests.support.rig import exact

KEY = "key-of-the-research-team"
BEARER = {"authorization": f"Bearer {KEY}"}
ANY_PROVIDER = BEARER | {"x-api-key": KEY, "x-goog-api-key": KEY}
CHAT = "/v1/chat/completions"
MESSAGES = [{"role": "user", "content": "Hello"}]  # 9 tokens in the sandbox
SMALL_CHAT = Decimal("0.000049")  # those, and 20 out, at the model `small`


def policy(provider, settings="", limit=100, secret="$secret"):
    return f"""
        providers:
          {provider}: {{base_url: ${provider}, secret: {secret}, {settings}}}
        teams:
          research: {{keys: [{KEY}], budgets: [{{limit: {limit}, per: day}}]}}
    """


async def post(gateway, path, headers=None, **body):
    return await gateway.client.post(path, json=body, headers=ANY_PROVIDER | (headers or {}))


async def chat(gateway, model="small", path=CHAT, headers=None, **fields):
    return await post(gateway, path, headers, model=model, messages=MESSAGES, **fields)


async def figures(gateway):
    """Spent and held, once the ledger has caught up."""
    await gateway.services.context.clock.settle()
    reply = await gateway.client.get("/_gateway/budget", headers=ANY_PROVIDER)
    budget = exact(reply)["budgets"][0]
    return budget["spent"], budget["held"]


async def spent(gateway):
    amount, held = await figures(gateway)
    assert held == 0
    return amount


def cost(reply):
    assert reply.status_code == 200, reply.text
    return Decimal(reply.headers["x-creditgate-cost"])


def remaining(reply):
    """What was left before the call."""
    return cost(reply) + Decimal(reply.headers["x-creditgate-remaining"])


class Scripted:
    """A provider that gives every call the same reply."""

    def __init__(self, body="{}", headers=None, kind="application/json"):
        self.body, self.headers, self.kind = body, headers, kind
        self.calls = 0

    async def __call__(self, scope, receive, send):
        if scope["type"] == "http":
            self.calls += 1
            await Response(self.body, 200, self.headers, self.kind)(scope, receive, send)


async def scripted(rig, provider, reply, **settings):
    """A sandbox whose POSTs go to `reply` instead."""
    box = await rig.sandbox(provider, **settings)

    async def app(scope, receive, send):
        await (reply if scope.get("method") == "POST" else box)(scope, receive, send)

    await rig.serve(app, provider)
    return box
