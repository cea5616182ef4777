"""The demo: a sandbox, a gateway with a throwaway ledger, and a few teams that keep calling."""

import asyncio
import itertools
import logging
import math
import os
import random
import secrets
import socket
import tempfile
from contextlib import suppress
from typing import Any

import httpx

from gateway.admin.key_actions import create_key
from gateway.log import configure_logging
from gateway.pipeline.services import Services
from gateway.policy.loading import SHIPPED, load_policy, parse_budget
from gateway.sandbox import Sandbox, create_sandbox
from gateway.server.listener import Server, listen, url_of
from gateway.server.workers import Settings, gateway, stop_event

_GENERATE = "/v1/agent/generate"
_ADD_MODEL = "/v1/agent/A1/models"
_VIDEO = "/v1/video/generate"
_BALANCE = 400_000

_NAMED_KEYS = {"support": ("help-desk-app", "100 USD/week"), "marketing": ("campaign-bot", "15000/day")}
_USERS = {"support": ("ana", "ben", "chloe"), "marketing": ("dev", "emi"), "labs": ("farid",)}
_FEATURES = {"support": ("answers", "onboarding"), "marketing": ("ads", "newsletter"), "labs": ("prototype",)}


class Teams:
    def __init__(self, client: httpx.AsyncClient, named_keys: dict[str, str]) -> None:
        """A team that has no named key uses its key from the policy."""
        self._client, self._named_keys = client, named_keys

    async def post(self, team: str, path: str, labels: str = "", **body: Any) -> httpx.Response:
        headers = {"api-secret": self._named_keys.get(team, f"demo-{team}-key"), "x-creditgate-labels": labels}
        return await self._client.post(path, json=body, headers=headers)

    async def start_session(self, room: str, user: str) -> httpx.Response:
        livekit = {"livekit_url": "wss://livekit.invalid", "livekit_token": "demo", "room_name": room}
        avatar = {"mode": "gpu", "agent_id": "A1", "model": "essence-2"}
        labels = f"user={user}, feature=live-help"
        return await self.post("support", "/v1/runtime-tokens/request", labels, **avatar, **livekit)


async def show(proxy: socket.socket, admin: socket.socket) -> None:
    configure_logging(logging.ERROR)
    os.environ["no_proxy"] = "*"
    stop, box, listener = stop_event(), create_sandbox("bithuman", balance=_BALANCE, lag=2), listen("127.0.0.1", 0, "")
    provider = Server(box)
    await provider.start(listener)
    url, admin_url = (url_of(own).replace("0.0.0.0", "127.0.0.1") for own in (proxy, admin))
    # The token is printed, so it is never the one of a real gateway.
    token = secrets.token_urlsafe(12)
    with tempfile.TemporaryDirectory(prefix="creditgate-demo-") as folder:
        policy, store = load_policy(SHIPPED / "demo.yaml", upstream=url_of(listener)), f"sqlite:///{folder}/ledger.db"
        async with (
            gateway(Settings(policy, store, token, None, [], proxy, admin)) as services,
            httpx.AsyncClient(base_url=url) as client,
        ):
            teams = Teams(client, await _create_named_keys(services))
            await _tour(teams, box)
            print(
                f"\nTry it:     curl -i {url}{_GENERATE} -H 'api-secret: demo-you-key' "
                """-H 'content-type: application/json' -d '{"model": "essence-2"}'\n"""
                f"Dashboard:  {admin_url}/#token={token}\n"
                f"Commands:   creditgate status --store {store}\n\n"
                "A little traffic keeps running. Ctrl-C stops the demo.",
                flush=True,
            )
            traffic = asyncio.create_task(_keep_busy(teams, box))
            await stop.wait()
            traffic.cancel()
    await provider.stop()


async def _create_named_keys(services: Services) -> dict[str, str]:
    """Returns their secrets, by team."""
    created = {}
    for team, (name, budget) in _NAMED_KEYS.items():
        _, created[team] = await services.context.ledger.run(
            create_key, "demo", team, name, None, [parse_budget(budget)]
        )
    await services.keys.refresh()
    return created


async def _tour(teams: Teams, box: Sandbox) -> None:
    print("The gateway is in front of a stand-in bitHuman. Team research may spend 1000 credits a day.\n")
    for model in ("essence-1", "essence-2", "essence-1", "essence-1"):
        reply = await teams.post("research", _GENERATE, "feature=avatars", model=model)
        print(f"  POST {_GENERATE} {model:<10} {_outcome(reply)}")
    print("\nEach user of team support may spend 600 credits in any ten minutes. A label says who is calling.\n")
    for user in ("ana", "ana", "ben"):
        reply = await teams.post("support", _GENERATE, f"user={user}, feature=avatars", model="essence-2")
        print(f"  POST {_GENERATE} {f'user={user}':<10} {_outcome(reply)}")
    print(f"\nThe provider saw {box.count('POST', _GENERATE)} of those 7 calls, and billed {box.billed} credits.")


def _outcome(reply: httpx.Response) -> str:
    if reply.is_success:
        cost, remaining = reply.headers["x-creditgate-cost"], reply.headers["x-creditgate-remaining"]
        return f"{reply.status_code}  cost {cost}, {remaining} left"
    error = reply.json()["error"]
    return f"{reply.status_code}  {error['code']}: {error['message']}"


async def _keep_busy(teams: Teams, box: Sandbox) -> None:
    """Two teams that mostly live within their means, one that keeps asking for more, and one in shadow mode."""
    box.fail(path=_ADD_MODEL, status=504, charge=False)  # leaves an uncertain charge to resolve
    dice = random.Random(0)
    for tick in itertools.count():
        with suppress(httpx.HTTPError):
            if tick == 0:
                await teams.post("marketing", _ADD_MODEL, model="essence-1")
            if tick % 5 == 0 and sum(session.live for session in box.sessions) < 2:
                await teams.start_session(f"help-desk-{tick // 5 + 1}", "chloe")
            for team, busy in (("marketing", 0.6 + 0.35 * math.sin(tick / 60)), ("support", 0.25), ("labs", 0.1)):
                if dice.random() < busy:
                    labels = f"user={dice.choice(_USERS[team])}, feature={dice.choice(_FEATURES[team])}"
                    await teams.post(team, _VIDEO, labels, model="essence-2", agent_code="A1")
            if tick % 10 == 2:
                await teams.post("research", _GENERATE, model="essence-2")
            if tick % 25 == 4:
                await teams.post("marketing", _GENERATE, model="expression-2")
            if tick % 40 == 7:
                await teams.post("support", "/v1/dynamics/generate", agent_id="A1")
        if box.balance < _BALANCE / 10:
            box.top_up(_BALANCE)
        await asyncio.sleep(2)
