"""Under `isolate`, a second team walks every route and finds no way to the first team's things."""

import json
import re
from itertools import count, product
from string import Template

import pytest

from gateway.policy.loading import load_policy, profiles
from gateway.sandbox import create_sandbox
from gateway.sandbox.core import app as sandbox_app
from gateway.sandbox.core.routing import Router
from tests.providers.stored_things import THINGS, Ask

pytestmark = pytest.mark.anyio

PROFILES = pytest.mark.parametrize("provider", sorted(profiles().keys() - {"generic"}))
QUERY_NAMES = ("id", "ids", "agent_id", "agent_code", "file_id", "alias")
HOLDERS = ("conversation", "store")  # things with others inside them
# A stand-in's own refusals: of a route that only the real provider has, and of a name that is chosen twice.
EXPECTED = "No route for|There is no file .*:download|already exists"


class Walk:
    """Teams a and b, each with one of everything, and a record of what the stand-in hears."""

    def __init__(self, provider):
        self.provider, self.things = provider, THINGS[provider]
        self.ids, self.heard, self.served = {"a": {}, "b": {}}, [], []

    async def start(self, rig, monkeypatch, isolate):
        monkeypatch.setattr(sandbox_app, "Router", lambda routes: self.served.extend(routes) or Router(routes))
        self.box = create_sandbox(self.provider, clock=rig.clock.now, balance=10**6, **self.things.sandbox or {})
        serials = count(1000)
        monkeypatch.setattr(self.box.account, "new_id", lambda prefix: f"{prefix}x{next(serials)}")  # unmistakable
        url = await rig.serve(self)
        shipped = load_policy(provider=self.provider).providers[self.provider].operations
        prices = {name: {"cost": 1} for name, operation in shipped.items() if operation.needs_price}
        prices |= self.things.operations or {}
        settings = {"base_url": url, "secret": "$secret", "isolate": isolate, "operations": prices}
        teams = {team: {"keys": [f"key-{team}"]} for team in self.ids}
        self.gateway = await rig.gateway(f"providers: {json.dumps({self.provider: settings})}\nteams: {teams}")
        self.operations = load_policy(rig.policy_file).providers[self.provider].operations.values()
        for team, (name, (ask, place)) in product(self.ids, self.things.made.items()):
            reply, _ = await self.send(team, filled(ask, self.ids[team] | {"team": team}))
            assert reply.is_success, (ask, reply.text)
            self.ids[team][name] = reply.headers.get(place) or dug(reply.json(), place)
        for ids in self.ids.values():
            ids.pop("address", None)
        await rig.clock.settle()
        return self

    async def __call__(self, scope, receive, send):
        """The stand-in, overheard."""

        async def listen():
            message = await receive()
            self.heard.append(message.get("body", b""))
            return message

        self.heard.append(b"%s?%s " % (scope.get("raw_path", b""), scope.get("query_string", b"")))
        await self.box(scope, listen, send)

    async def send(self, team, ask):
        """The reply, and all that the stand-in heard meanwhile."""
        self.heard.clear()
        key = f"key-{team}"
        headers = dict.fromkeys(("api-secret", "x-api-key", "x-goog-api-key"), key) | (ask.headers or {})
        headers |= {"authorization": f"Bearer {key}", "anthropic-version": "2023-06-01"}
        files = None if ask.form is None else {"file": ("lines.jsonl", b'{"custom_id": "1"}')}
        body = {"json": ask.json, "data": ask.form, "files": files, "content": ask.text}
        reply = await self.gateway.client.request(*ask.line.split(), headers=headers, **body)
        return reply, b"".join(self.heard).decode(errors="replace")

    def named_in(self, text):
        return {each for each in self.ids["a"].values() if each in text}

    def uses(self, team):
        own = {f"own_{name}": each for name, each in self.ids[team].items()}
        return [filled(ask, self.ids["a"] | own) for ask in self.things.uses]

    def routes(self):
        """Those of the policy and of the stand-in, with wildcards spelt out. Whatever ends a thing comes last."""
        listed = [f"{route.method} {route.path}" for operation in self.operations for route in operation.route]
        found = set()
        for method, path in map(str.split, listed + self.served):
            stem, is_open = re.subn(r"/?(\*\*|\{rest:path\})$", "", self.spelt(path))
            methods = ("GET", "POST", "DELETE") if method == "*" else [method]
            found |= {f"{each} {stem}{rest}" for each in methods for rest in ("", "/{}")[: 1 + is_open]}
        return sorted(found, key=lambda line: (line.startswith("DELETE"), -line.count("/"), line))

    def spelt(self, path):
        """With a bare `{}` for each part that may be an id. Gemini's versions are all served alike."""
        path = re.sub(r"\{version\}|v1alpha|(?<=^/)v1(?=/)" if self.provider == "gemini" else "^$", "v1beta", path)
        return re.sub(r"\{\w+\}", "{}", path.replace("{model}", self.things.model).replace("{user}", "u-1"))

    def in_path(self, route):
        """Each of a's ids in every part at once, and in the last part beneath each team's holders."""
        parts = route.count("{}")
        holders = [ids[name] for ids in self.ids.values() for name in HOLDERS if name in ids]
        ways = [[*[outer] * (parts - 1), id] for id in self.ids["a"].values() for outer in (id, *holders)]
        lines = sorted({route.format(*way) for way in ways}) if parts else []
        return [Ask(line, None if line.startswith(("GET", "DELETE")) else {}) for line in lines]

    def attempts(self):
        """Each of b's calls, and whether it names a thing of a's. One that does not may reach the provider."""
        query = "&".join(f"{name}={id}" for name in QUERY_NAMES for id in self.ids["a"].values())
        for route in self.routes():
            if "{}" not in route:
                yield from ((Ask(line), False) for line in (route, f"{route}?{query}"))
        yield from ((ask, True) for ask in self.uses("b"))
        for ask in (ask for route in self.routes() for ask in self.in_path(route)):
            # What is asked for within b's own conversation or store is looked for there alone.
            is_within_own = any(f"/{own}/" in ask.line for own in self.ids["b"].values())
            yield ask, not (is_within_own or re.search(self.things.no_id, ask.line))

    async def leaks(self, attempts):
        found = []
        for ask, names_one in attempts:
            (reply, heard), sent = await self.send("b", ask), self.named_in(str(ask))
            if names_one and sent & self.named_in(heard):
                found.append(("reached the provider", ask))
            if self.named_in(f"{reply.headers.multi_items()} {reply.text}") - sent:
                found.append(("showed an id", ask))
        return found

    def open_routes(self):
        """Those with an id that the stand-in has a handler for, and that the profile leaves open to teams."""
        closed = [route for each in self.operations if each.deny or each.account_wide for route in each.route]
        stems = tuple(self.spelt(route.path).removesuffix("/**") for route in closed if route.method == "*")
        served = {f"{method} {self.spelt(path)}" for method, path in map(str.split, self.served)}
        with_id = (route for route in self.routes() if "{}" in route and route in served)
        return [route for route in with_id if not route.split()[1].startswith(stems)]

    async def view(self):
        """What a reads of its things."""
        asks = [ask for route in self.open_routes() if route.startswith("GET") for ask in self.in_path(route)]
        return {ask.line: reply.text for ask in asks if (reply := (await self.send("a", ask))[0]).is_success}

    async def hindrances(self):
        """What a cannot do with its own things."""
        found = []
        for ask in self.uses("a"):
            reply, heard = await self.send("a", ask)
            if not (reply.is_success or (self.named_in(heard) and re.search(EXPECTED, reply.text))):
                found.append((reply.text, ask))
        for route in self.open_routes():
            for ask in self.in_path(route):
                reply, heard = await self.send("a", ask)
                if self.named_in(heard) and reply.status_code != 404:
                    break
            else:
                found.append(("takes none of a's ids", Ask(route)))
        return found


def filled(ask, ids):
    return Ask(*json.loads(Template(json.dumps(ask)).substitute(ids)))


def dug(document, place):
    for step in place.split("."):
        document = document[int(step) if step.isdigit() else step]
    return document.rpartition("/")[2]  # Gemini's names begin with their collection


@PROFILES
async def test_another_team_finds_no_way_in_and_the_owner_is_not_hindered(rig, monkeypatch, provider):
    walk = await Walk(provider).start(rig, monkeypatch, isolate=True)
    before = await walk.view()
    faults = await walk.leaks(walk.attempts())
    assert await walk.view() == before
    faults += await walk.hindrances()
    assert faults == []


@PROFILES
async def test_without_isolate_the_same_walk_finds_leaks(rig, monkeypatch, provider):
    walk = await Walk(provider).start(rig, monkeypatch, isolate=False)
    found = await walk.leaks((ask, True) for ask, names_one in walk.attempts() if names_one)
    reached = [ask for how, ask in found if how == "reached the provider"]
    # A live session is its team's alone even without `isolate`.
    sessions = {id for id in walk.ids["a"].values() if id.startswith("sess_")}
    assert [ask for ask in walk.uses("b") if ask not in reached and walk.named_in(str(ask)) - sessions] == []
    assert walk.named_in(str(reached)) >= set(walk.ids["a"].values()) - sessions
