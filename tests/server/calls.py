"""A client's view of running processes."""

import asyncio
import time
from collections import Counter
from contextlib import closing
from unittest.mock import patch

import httpx
import pytest

from gateway.cli import main
from gateway.ledger.stores import open_store
from gateway.ledger.transaction import transaction
from tests.support.rig import GENERATE


def request(method, url, **options):
    return httpx.request(method, url, timeout=60, verify=False, **options)


def generate(gateway, key="k", **body):
    for _ in range(100):
        reply = request("POST", gateway.url + GENERATE, json={"model": "essence-1"} | body, headers={"api-secret": key})
        if reply.status_code != 503:  # a machine that is busy enough makes the gateway shed calls
            break
        time.sleep(0.1)
    return reply


def overlap(calls):
    """Send each (gateway, key) a 250-credit call at once, and count the replies by key and status."""

    async def one(client, gateway, key):
        for _ in range(100):
            reply = await client.post(gateway.url + GENERATE, json={"model": "essence-1"}, headers={"api-secret": key})
            if reply.status_code != 503:
                break
            await asyncio.sleep(0.1)
        return key, reply.status_code

    async def together():
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=0)
        async with httpx.AsyncClient(timeout=60, verify=False, limits=limits) as client:
            return Counter(await asyncio.gather(*(one(client, *call) for call in calls)))

    return asyncio.run(together())


def budget(gateway, key="k"):
    """The caller's first budget, or nothing while the ledger is slow to answer."""
    return request("GET", gateway.url + "/_gateway/budget", headers={"api-secret": key}).json().get("budgets", [{}])[0]


def figures(gateway, key="k"):
    return tuple(map(budget(gateway, key).get, ("spent", "held", "remaining")))


def control(sandbox, name, **arguments):
    request("POST", f"{sandbox.url}/_sandbox/{name}", json=arguments).raise_for_status()


def billed(sandbox):
    return request("GET", f"{sandbox.url}/_sandbox").json()["billed"]


def look(url, view, *arguments):
    with closing(open_store(url, must_exist=True)) as store, transaction(store, write=False) as tx:
        return view(tx, *arguments)


def complaint(*arguments):
    """The one line with which a command fails. It runs in this process, which saves a second."""
    with patch("sys.argv", ["creditgate", *arguments]), pytest.raises(SystemExit) as ended:
        main()
    [line] = ended.value.code.splitlines()
    return line


def write_policy(folder, sandbox, **limits):
    """A team for each limit, whose key is its name."""
    teams = ", ".join(f"{key}: {{keys: [{key}], budgets: [{{limit: {n}, per: month}}]}}" for key, n in limits.items())
    draft = folder / "policy.new"
    draft.write_text(
        f"version: 1\nproviders: {{bithuman: {{base_url: '{sandbox.url}', secret: real-secret}}}}\nteams: {{{teams}}}\n"
    )
    return draft.replace(folder / "policy.yaml")
