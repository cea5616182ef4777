"""Steps that the tests of the stores share."""

import asyncio
from collections import Counter, defaultdict

from gateway.sandbox import create_sandbox
from tests.support.rig import GENERATE, until


def policy(limit=1000, more=""):
    return f"""
        providers: {{bithuman: {{base_url: $bithuman, secret: $secret, {more}}}}}
        teams: {{research: {{keys: [k], budgets: [{{limit: {limit}, per: day}}]}}}}
    """


def histories(tx):
    """How many holds had each run of entries, such as "hold post"."""
    kinds = defaultdict(list)
    for entry in tx.store.entries():
        kinds[entry.hold].append(entry.kind)
    return Counter(map(" ".join, kinds.values()))


async def start_session(gateway, room="room-1"):
    livekit = {"livekit_url": "wss://livekit.invalid", "livekit_token": "token", "room_name": room}
    reply = await gateway.post(
        "/v1/runtime-tokens/request", "k", mode="gpu", agent_id="A1", model="essence-2", **livekit
    )
    assert reply.status_code == 200


async def crash(gateway):
    """Stop without a word to the ledger."""
    context = gateway.services.context
    while context.tasks:
        for task in context.tasks:
            task.cancel()
        await asyncio.wait(context.tasks)
    context.replica = "someone-else"
    await gateway.stop()


class SlowProvider:
    """A sandbox that can keep a call waiting for as long as a test likes."""

    def __init__(self, rig, **settings):
        self.box = create_sandbox("bithuman", clock=rig.clock.now, **settings)
        self._waiting = []
        self._stalling = False

    async def __call__(self, scope, receive, send):
        if self._stalling and scope.get("path") == GENERATE:
            self._stalling = False
            self._waiting.append(turn := asyncio.Event())
            await turn.wait()
        await self.box(scope, receive, send)

    async def stall(self, call):
        """Returns once the call has arrived, with a function that lets it go on and gives its reply."""
        self._stalling = True
        reply = asyncio.create_task(call)
        await until(lambda: self._waiting)
        turn = self._waiting.pop()

        async def finish():
            turn.set()
            return await reply

        return finish
