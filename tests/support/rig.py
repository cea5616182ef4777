"""A gateway and its providers in the test's own process, on real sockets."""

import asyncio
import json
import textwrap
from contextlib import closing
from decimal import Decimal

import httpx

from gateway import create_app
from gateway.ledger import verify
from gateway.ledger.stores import open_store
from gateway.ledger.transaction import transaction
from gateway.sandbox import create_sandbox
from gateway.server.listener import Server, listen, url_of
from tests.support.clock import ManualClock

SECRET = "the-real-provider-secret"
GENERATE = "/v1/agent/generate"


def exact(response):
    """A reply's JSON, with decimals as they were written."""
    return json.loads(response.content, parse_float=Decimal)


def reason(response):
    return response.status_code, response.headers.get("x-creditgate-reason")


async def until(condition):
    """For what happens on another socket or thread, not for time to pass."""
    async with asyncio.timeout(20):
        while not (result := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.005)
    return result


class Gateway:
    def __init__(self, app, services, server, url, client):
        self.app, self.services, self.server, self.url, self.client = app, services, server, url, client

    async def post(self, path, key=SECRET, headers=None, **body):
        return await self.client.post(path, json=body, headers={"api-secret": key} | (headers or {}))

    async def get(self, path, key=SECRET):
        return await self.client.get(path, headers={"api-secret": key})

    async def generate(self, key=SECRET, headers=None, **body):
        return await self.post(GENERATE, key, headers, **{"model": "essence-1"} | body)

    async def budgets(self, key=SECRET):
        return exact(await self.get("/_gateway/budget", key))["budgets"]

    async def figures(self, key=SECRET):
        """Spent, held and remaining of the caller's first budget."""
        budget = (await self.budgets(key))[0]
        return budget["spent"], budget["held"], budget["remaining"]

    async def run(self, rule, *arguments):
        return await self.services.context.ledger.run(rule, *arguments)

    async def stop(self):
        await self.client.aclose()
        await self.server.stop()


class Rig:
    def __init__(self, folder, store):
        self.clock = ManualClock()
        self.store = store
        self.policy_file = folder / "policy.yaml"
        self.urls = {}  # what each $name in a policy stands for
        self.sound = True  # a test that damages the ledger on purpose turns this off
        self._running = []

    async def serve(self, app, name=None, **options):
        """Put any ASGI app on a socket, and return its URL."""
        server, listener = Server(app, **options), listen("127.0.0.1", 0, "")
        url = self.urls[name] = url_of(listener)
        await server.start(listener)
        self._running.append(server)
        return url

    async def sandbox(self, provider="bithuman", **settings):
        box = create_sandbox(provider, clock=self.clock.now, **settings)
        await self.serve(box, provider)
        return box

    def write_policy(self, text):
        text = "version: 1\n" + textwrap.dedent(text).replace("$secret", SECRET)
        for name, url in self.urls.items():
            text = text.replace(f"${name}", url)
        self.policy_file.write_text(text)

    async def gateway(self, policy="providers: {bithuman: {base_url: $bithuman}}"):
        """`policy` needs no `version`. None starts another gateway on the file as it is."""
        if policy is not None:
            self.write_policy(policy)
        app = create_app(self.policy_file, store=self.store, clock=self.clock)
        services = await app.start()
        self.clock.gateways.append(services)
        server, listener = Server(app), listen("127.0.0.1", 0, "")
        url = url_of(listener)
        await server.start(listener)
        client = httpx.AsyncClient(base_url=url, timeout=30, verify=False, limits=httpx.Limits(max_connections=None))
        gateway = Gateway(app, services, server, url, client)
        self._running.append(gateway)
        await self.clock.settle()
        return gateway

    async def edit(self, gateway, policy):
        before = gateway.services.context.policy
        self.write_policy(policy)
        gateway.services.reloader.ask()
        await until(lambda: gateway.services.context.policy is not before)
        await self.clock.settle()

    def look(self, view, *arguments):
        with closing(open_store(self.store)) as store, transaction(store, write=False, clock=self.clock) as tx:
            return view(tx, *arguments)

    async def close(self):
        await asyncio.gather(*(running.stop() for running in self._running))
        if self.sound and self.clock.gateways:
            assert self.look(verify.verify) == []
