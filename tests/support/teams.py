import asyncio
from collections import Counter

START_SESSION = "/v1/runtime-tokens/request"


async def statuses(calls):
    return Counter(reply.status_code for reply in await asyncio.gather(*calls))


def policy(team="", provider="", *, other="", top=""):
    """Teams `a` and `b`, whose keys are `key-a` and `key-b`."""
    return (
        f"{top}\nproviders: {{bithuman: {{base_url: $bithuman, secret: $secret, {provider}}}}}\n"
        f"teams: {{a: {{keys: [key-a], {team}}}, b: {{keys: [key-b], {other}}}}}"
    )


def daily(limit):
    return f"budgets: [{{limit: {limit}, per: day}}]"


async def start_cloud(gateway, key="key-a", room="room", headers=None, **fields):
    livekit = {"livekit_url": "wss://livekit.invalid", "livekit_token": "t", "room_name": room}
    return await gateway.post(START_SESSION, key, headers, mode="gpu", agent_id="A1", **livekit, **fields)


def entry_kinds(rig):
    return rig.look(lambda tx: [entry.kind for entry in tx.store.entries()])


async def start_directly(rig, gateway, token, room="room"):
    body = {
        "mode": "gpu",
        "agent_id": "A1",
        "livekit_url": "wss://livekit.invalid",
        "livekit_token": "t",
        "room_name": room,
    }
    reply = await gateway.client.post(rig.urls["bithuman"] + START_SESSION, json=body, headers={"api-secret": token})
    assert reply.status_code == 200
