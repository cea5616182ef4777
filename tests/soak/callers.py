"""The traffic: jobs, live sessions and chats from every team, each call to any replica."""

import asyncio
import itertools
import random
from collections import Counter, defaultdict
from contextlib import suppress

import httpx

from tests.soak.plan import TEAMS
from tests.soak.providers import CHAT, START_SESSION
from tests.support.rig import GENERATE


class Callers:
    def __init__(self, client, replicas, avatars):
        self._client, self._replicas, self._avatars = client, replicas, avatars
        self._numbers = itertools.count()
        self.replies = defaultdict(Counter)
        self.running = True

    async def run(self):
        async def repeat(call):
            while self.running:
                with suppress(httpx.TransportError):
                    await call(random.choice(TEAMS), f"call-{next(self._numbers)}")
                await asyncio.sleep(0.2)

        await asyncio.gather(*map(repeat, [self._job] * 12 + [self._session] * 4 + [self._chat] * 6))

    async def ask(self, method, path, team):
        """Makes a free call. None if no reply came."""
        with suppress(httpx.TransportError):
            return await self._client.send(self._request(method, path, team))
        return None

    def _request(self, method, path, team, call="", body=None):
        key = {"authorization": f"Bearer {team}"} if path.startswith("/openai") else {"api-secret": team}
        url = random.choice(self._replicas).url + path
        return self._client.build_request(method, url, json=body, headers=key | {"x-team": team, "x-call": call})

    async def _buy(self, kind, path, team, call, body, *, hang_up=False):
        """The reply, if it was a success."""
        outcome = "no reply"
        try:
            reply = await self._client.send(self._request("POST", path, team, call, body), stream=hang_up)
            await reply.aclose()
            outcome = reply.headers.get("x-creditgate-reason", reply.status_code)
        finally:
            self.replies[kind][outcome] += 1
        return reply if outcome == 200 else None

    async def _job(self, team, call):
        if not await self._buy("job", GENERATE, team, call, {"model": "essence-1", "agent_id": call}):
            return
        for _ in range(10 if random.random() < 0.95 else 0):  # The rest are left to the gateway's own polls.
            await asyncio.sleep(0.3)
            reply = await self.ask("GET", f"/v1/agent/status/{call}", team)
            if reply and reply.is_success and reply.json()["data"]["status"] in ("ready", "failed"):
                return

    async def _session(self, team, call):
        body = {"mode": "gpu", "agent_id": "A1", "model": "essence-2", "room_name": call}
        body |= {"livekit_url": "wss://livekit.invalid", "livekit_token": "token"}
        if not (reply := await self._buy("session", START_SESSION, team, call, body)):
            return
        await asyncio.sleep(random.uniform(1, 6))
        match random.choice(["caller", "provider", "gateway"]):  # This is who ends it.
            case "caller":
                await self.ask("POST", f"/v1/runtime-sessions/{reply.json()['session_id']}/end", team)
            case "provider":
                self._avatars.box.empty_room(call)

    async def _chat(self, team, call):
        streamed, limited = random.random() < 0.5, random.random() < 0.7
        body = {"model": "gpt-5", "messages": [{"role": "user", "content": call}], "stream": streamed}
        body |= {"max_completion_tokens": random.randint(16, 600)} if limited else {}
        kind = "streamed chat" if streamed else "chat"
        await self._buy(kind, "/openai" + CHAT, team, call, body, hang_up=streamed and random.random() < 0.1)
