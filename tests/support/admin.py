"""A gateway with two teams, and its admin port."""

import httpx

from gateway.admin.app import create_admin_app
from tests.support.processes import ADMIN_TOKEN
from tests.support.rig import exact

RESEARCH, SUPPORT = "research-team-key", "support-team-key"
POLICY = """
providers:
  bithuman: {base_url: $bithuman, secret: $secret, balance: {low: 500}}
teams:
  research: {keys: [research-team-key], budgets: [{limit: 1000, per: day}]}
  support: {keys: [support-team-key], budgets: [{limit: 100 USD, per: month}]}
"""
SESSION = {
    "mode": "gpu",
    "agent_id": "A1",
    "model": "essence-2",
    "livekit_url": "wss://a.invalid",
    "livekit_token": "t",
}
START_SESSION = "/v1/runtime-tokens/request"


class AdminPort:
    def __init__(self, rig):
        self._rig = rig
        self._clients = []

    async def open(self, more_policy="", balance=100_000):
        self.box = await self._rig.sandbox(balance=balance)
        self.gateway, self.admin = await self.replica(POLICY + more_policy)

    async def replica(self, policy=None):
        gateway = await self._rig.gateway(policy)
        app = create_admin_app(gateway.services, ADMIN_TOKEN, ["Gate.Example.com"])
        url = await self._rig.serve(app, lifespan="off", ws="none")
        admin = httpx.AsyncClient(base_url=url, headers={"authorization": f"Bearer {ADMIN_TOKEN}"}, verify=False)
        self._clients.append(admin)
        await self._rig.clock.settle()
        return gateway, admin

    async def get(self, path):
        await self._rig.clock.settle()
        return exact((await self.admin.get(f"/api/{path}")).raise_for_status())

    async def post(self, path, **body):
        return await self.admin.post(f"/api/{path}", json=body)

    async def spend(self, key, calls):
        """250 credits a call."""
        return [(await self.gateway.generate(key)).status_code for _ in range(calls)]

    async def start_session(self, room="lobby"):
        reply = await self.gateway.post(START_SESSION, SUPPORT, **SESSION, room_name=room)
        return reply.raise_for_status().headers["x-creditgate-id"]

    async def leave_uncertain(self):
        self.box.fail(path="/v1/agent/A1/models", status=504)
        reply = await self.gateway.post("/v1/agent/A1/models", RESEARCH, model="essence-1")
        return reply.headers["x-creditgate-id"]

    async def close(self):
        for client in self._clients:
            await client.aclose()
