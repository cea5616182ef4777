"""A seeded mix of every priced operation, with failures, against each stand-in's own bill."""

import os
from decimal import Decimal
from random import Random

import pytest
import websockets

from gateway.admin import actions, explaining, overview
from gateway.ledger.records import Notice
from gateway.ledger.transaction import Transaction
from gateway.money import parse_amount
from tests.providers.support import ANY_PROVIDER, CHAT, KEY, figures, policy
from tests.support.rig import until

pytestmark = pytest.mark.anyio

HEADERS = ANY_PROVIDER | {"api-secret": KEY}
# A status with `charge` is answered after the call was carried out.
FAULTS = [
    {"status": 429, "retry_after": 1},
    {"status": 503, "times": 4},
    {"status": 400},
    {"status": 502},
    {"status": 500, "charge": True},
    {"drop": "before", "times": 4},
]


class Mix:
    """Makes the calls, and plays an operator who has the provider's invoice for the charges that are flagged."""

    settings = ""
    overshoot = 0  # the documented bound, beyond the budget

    def __init__(self, rig, box, gateway, seed):
        self.rig, self.box, self.gateway, self.random = rig, box, gateway, Random(seed)
        self.invoice = {}
        self.made = set()
        self.refused = 0

    def billed(self):
        return self.box.billed

    async def call(self, path, *, may_fail=True, **body):
        if may_fail and self.random.random() < 0.25:
            self.box.fail(method="POST", path=path, **self.random.choice(FAULTS))
        before = self.billed()
        reply = await self.gateway.client.post(path, json=body, headers=HEADERS)
        self.box.clear_faults()
        self.refused += reply.status_code == 402
        if "x-creditgate-cost" in reply.headers:
            self.invoice[reply.headers["x-creditgate-id"]] = self.billed() - before
        return reply

    async def run(self, steps, limit):
        operations = [getattr(self, name) for name in dir(self) if name.startswith("buy_")]
        for step in range(steps):
            await (operations[step] if step < len(operations) else self.random.choice(operations))()
            if self.random.random() < 0.1:
                self.box.top_up(self.random.choice([1, 7, 50]))
            await self.rig.clock.advance(self.random.choice([0, 0.5, 2, 7]))
            assert self.billed() <= limit + self.overshoot
            assert self.unexplained() <= {0}, f"at step {step}"

    def unexplained(self):
        return {account["unexplained"] for account in self.rig.look(overview.overview)["accounts"]} - {None}

    async def close_the_books(self):
        for session in self.box.sessions:
            if session.live and session.room:
                self.box.empty_room(session.room)
        await self.rig.clock.advance(160)
        for id, cost in self.invoice.items():
            story = self.rig.look(explaining.explain, id)
            if story["state"] == "uncertain" or story.get("estimated"):
                await self.gateway.run(actions.resolve, "operator", id, True, parse_amount(f"{Decimal(cost):f}"))


class BitHuman(Mix):
    provider, limit, steps = "bithuman", 2000, 90
    overshoot = 30  # a few sessions that browsers start, for one `check_every` each, and a beat

    def name(self):
        return f"n{self.random.getrandbits(30)}"

    async def job(self, path, **body):
        self.box.configure(job_outcome="ready")
        if self.random.random() < 0.3:
            self.box.configure(job_outcome="failed")
            return await self.call(path, may_fail=False, **body)
        return await self.call(path, **body)

    async def buy_agent(self):
        await self.job(
            "/v1/agent/generate", model=self.random.choice(["essence-1", "essence-2", "expression-2", "auto"])
        )

    async def buy_model(self):
        await self.job(f"/v1/agent/{self.name()}/models", model=self.random.choice(["essence-2", "expression-1"]))

    async def buy_model_again(self):
        await self.call("/v1/agent/old/models", model="essence-1", may_fail=False)

    async def buy_dynamics(self):
        await self.job("/v1/dynamics/generate", agent_id=self.name())

    async def buy_video(self):
        reply = await self.job("/v1/video/generate", model="essence-2", agent_code="A1")
        if self.invoice.get(id := reply.headers["x-creditgate-id"]):
            self.invoice[id] = 4  # The second of the two minutes comes back.

    async def buy_cloud(self, key=None, room=None):
        livekit = {"livekit_url": "wss://a.invalid", "livekit_token": "t", "room_name": room or self.name()}
        body = {"mode": "gpu", "agent_id": "cloud", "model": "essence-2", **livekit}
        if key:
            url = self.rig.urls["bithuman"] + "/v1/runtime-tokens/request"
            await self.gateway.client.post(url, json=body, headers={"api-secret": key})
        else:
            await self.call("/v1/runtime-tokens/request", **body)

    async def buy_minted(self):
        scope = {"scope": "livekit-cloud", "livekit_url": "wss://a.invalid", "room_name": (room := self.name())}
        if (reply := await self.call("/v1/runtime-tokens/mint", agent_code="cloud", **scope)).is_success:
            await self.buy_cloud(reply.json()["scoped_token"], room)

    async def buy_embed(self):
        if (reply := await self.call("/v1/embed-tokens/request", agent_id="A1", fingerprint="f")).is_success:
            self.box.start_embed(reply.json()["data"]["token"])
            session = self.box.sessions[-1]
            await self.rig.clock.advance(16)
            if session.live:
                self.random.choice([self.box.set_camera, self.box.set_idle])(session.id)
                await self.rig.clock.advance(17)
                self.box.empty_room(session.room)

    async def buy_renewal(self):
        kind = self.random.choice(["self-hosted-essence-model", "agent-voice-chat", "agent-video-chat"])
        await self.call("/v1/runtime-tokens/request", billing_type=kind, fingerprint=self.name(), agent_code="own")

    async def buy_beat(self):
        kind = "self-hosted-essence-2-model"
        if (await self.call("/v1/auth/validate", billing_type=kind)).is_success:
            await self.call("/v1/meter/beats", session_id=self.name(), seq=1, served_s=60, billing_type=kind)

    async def buy_webrtc(self):
        headers = HEADERS | {"content-type": "application/sdp"}
        if (reply := await self.gateway.client.post("/v1/realtime/connect", content="v=0", headers=headers)).is_success:
            await self.rig.clock.advance(6)
            hang_up = {"action": "hangup", "call": reply.headers["x-bithuman-call"]}
            await self.call("/v1/realtime/connect", may_fail=False, **hang_up)

    async def buy_socket(self):
        url, live = (
            self.gateway.url.replace("http", "ws") + "/v1/realtime",
            self.gateway.services.sessions.live,
        )
        try:
            async with websockets.connect(url, additional_headers=HEADERS) as socket:
                await self.rig.clock.advance(6)
        except websockets.InvalidStatus:
            return
        await until(lambda: socket.response.headers["x-creditgate-id"] not in live and not self.box.sessions[-1].live)


class AgentHuman(Mix):
    provider, limit, steps = "agenthuman", 15, 24
    settings = "operations: {avatar.upload: {cost: 0}}"

    async def buy_session(self, avatar="avat_1"):
        room = {"platform": "livekit", "url": f"wss://a.invalid/{self.random.getrandbits(30)}", "token": "t"}
        reply = await self.call("/v1/sessions", avatar=avatar, room=room)
        await self.rig.clock.advance(self.random.choice([11, 70]))
        if reply.is_success and self.random.random() < 0.6:
            await self.call(f"/v1/sessions/{reply.json()['session']['session_id']}/end", may_fail=False)
        elif self.random.random() < 0.7:
            self.box.empty_room(room["url"])

    async def buy_session_with_image(self):
        await self.buy_session("https://a.invalid/face.png")


class Chats(Mix):
    steps = 120
    models = ()

    async def chat(self, **more):
        path = self.random.choice([CHAT, "/v1/messages", "/v1/responses"])
        text = "word " * self.random.choice([1, 200, 2000])
        prompt = {"input": text} if "responses" in path else {"messages": [{"role": "user", "content": text}]}
        limit = {"max_output_tokens" if "responses" in path else "max_tokens": 500}
        stream = {"stream": True, "stream_options": {"include_usage": self.random.random() < 0.5}}
        body = {"model": self.random.choice(self.models), **prompt, **limit, **self.random.choice([{}, stream])}
        await self.call(path, **body | more)

    async def buy_chat(self):
        await self.chat()

    async def trouble(self, **settings):
        usual = {name: usual for name, (_, usual) in settings.items()}
        self.box.configure(**{name: odd for name, (odd, _) in settings.items()})
        await self.chat()
        self.box.configure(**usual)


class Apertis(Chats):
    provider, limit = "apertis", Decimal("0.6")
    models = "small", "medium", "large", "free", "per-call", "per-size", "small:web", "code:small", "claude-large"
    settings = "operations: {image.generate: {cost: 0.01}, video.generate: {cost: 0.01}, audio.speech: {cost: 0.01}}"

    async def buy_embeddings(self):
        await self.call("/v1/embeddings", model="embed", input=["one", "two"])

    async def buy_rerank(self):
        await self.call("/v1/rerank", model="embed", query="one", documents=["one", "two"])

    async def buy_media(self):
        path = self.random.choice(["/v1/images/generations", "/v1/videos", "/v1/audio/speech"])
        await self.call(path, prompt=str(self.random.random()))

    async def buy_with_fallback(self):
        self.box.configure(failing_models=["small"])
        await self.chat(model="small", fallback_models=["large"], fallback_enabled=True)
        self.box.configure(failing_models=[])

    async def buy_compressed(self):
        await self.chat(compression={"enabled": True, "threshold": 100})

    async def buy_with_trouble(self):
        name, odd, usual = self.random.choice(
            [("cache_read_tokens", 5, 0), ("cut_stream_after", 3, None), ("output_tokens", 0, 20)]
        )
        await self.trouble(**{name: (odd, usual)})


class Faces(Chats):
    provider, limit = "faces", Decimal("1.5")
    models = "small", "large", "ada@large", "ada", "@ada:maestro-1/small", "@ada:maestro-1-fast/lab/large"
    settings = "operations: {face.avatar: {cost: 0.01}}"

    async def buy_choices(self):
        model = self.random.choice(["@ada:maestro-1/choices", "@ada:maestro-1-fast/choices"])
        await self.call("/v1/choices", model=model, state="Thirsty", instructions="Tea?")

    async def buy_avatar(self):
        await self.call("/v1/faces/ada/avatar")

    async def buy_with_trouble(self):
        self.box.configure(error_status=self.random.choice([422, 503, 504]))
        await self.trouble(held=(self.random.choice(["ok", "error"]), None), stream_error=("event", None))


async def opened(rig, kind, seed, settings=None):
    box = await rig.sandbox(kind.provider, balance=100_000, lag=3)
    gateway = await rig.gateway(policy(kind.provider, settings or kind.settings, kind.limit))
    return kind(rig, box, gateway, seed)


@pytest.mark.parametrize("seed", range(int(os.environ.get("BILL_SEEDS", 1))))
@pytest.mark.parametrize("kind", [BitHuman, AgentHuman, Apertis, Faces], ids=lambda kind: kind.provider)
async def test_the_ledger_equals_the_bill(rig, kind, seed):
    mix = await opened(rig, kind, seed)
    await mix.run(kind.steps, kind.limit)
    await mix.close_the_books()
    assert await figures(mix.gateway) == (mix.billed(), 0)
    assert mix.refused, "the mix never reached its budget"
    assert mix.unexplained() == {0}
    assert "unexplained_spend" not in [notice.event for notice in rig.look(Transaction.scan, Notice)]


@pytest.mark.parametrize(
    ("kind", "operation", "price"),
    [
        (BitHuman, "buy_dynamics", "dynamics.generate: {cost: 25}"),
        (AgentHuman, "buy_session", "session.start: {cost: {per_minute: 0.1}}"),
        (Apertis, "buy_embeddings", "embeddings: {cost: {per_million_tokens: {input: 0.01}}}"),
        (Faces, "buy_avatar", "face.avatar: {cost: 0.001}"),
    ],
)
async def test_a_price_ten_times_too_low_raises_the_alert(rig, kind, operation, price):
    mix = await opened(rig, kind, 1, f"operations: {{{price}}}")
    for _ in range(8):
        await getattr(mix, operation)()
    await mix.close_the_books()
    [alert] = [notice for notice in rig.look(Transaction.scan, Notice) if notice.event == "unexplained_spend"]
    assert alert.details["account"].startswith(kind.provider)
    [unexplained], missed = mix.unexplained(), mix.billed() - (await figures(mix.gateway))[0]
    assert missed * Decimal("0.9") < unexplained <= missed
