import asyncio
import json
from contextlib import AsyncExitStack

import pytest
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support.rig import SECRET, until
from tests.support.wire import AUTH, CLOSE, KEY, exchange, head, reply, request

pytestmark = pytest.mark.anyio

POLICY = f"""
providers:
  bithuman: {{base_url: $wire, secret: $secret, balance: {{unavailable: forward}}}}
teams:
  research: {{keys: [{KEY}], budgets: {{limit: 1000, per: day}}}}
  broke: {{keys: [a-key-with-no-money], budgets: {{limit: 1, per: day}}}}
"""


def dial(gateway, path="/free", key=KEY, **options):
    headers = {"authorization": f"Bearer {key}"}
    return connect(f"ws{gateway.url[4:]}{path}", additional_headers=headers, proxy=None, close_timeout=1, **options)


async def refusal(*arguments):
    with pytest.raises(InvalidStatus) as refused:
        await dial(*arguments)
    return refused.value.response


async def closing(socket):
    with pytest.raises(ConnectionClosed) as closed:
        await asyncio.wait_for(socket.recv(), 20)
    return closed.value.rcvd.code, closed.value.rcvd.reason


@pytest.fixture
async def ends(rig):
    """The caller's end and the provider's, with a gateway between them."""
    accepted = asyncio.Queue()

    async def keep(socket):
        accepted.put_nowait(socket)
        await socket.wait_closed()

    def add_id(socket, request, response):
        response.headers["x-request-id"] = "r1"

    async with AsyncExitStack() as stack:
        options = {"subprotocols": ["second"], "max_size": None, "max_queue": 1, "compression": None}
        serving = serve(keep, "127.0.0.1", 0, close_timeout=1, process_response=add_id, **options)
        server = await stack.enter_async_context(serving)
        gateway = await rig.gateway(f"""
            providers:
              api:
                profile: generic
                base_url: http://127.0.0.1:{server.sockets[0].getsockname()[1]}
                secret: $secret
                operations: {{free: {{route: /free}}}}
            teams: {{research: {{keys: [{KEY}]}}}}
        """)
        options["subprotocols"] = ["first", "second"]
        yield await stack.enter_async_context(dial(gateway, "//free?a=%2f&a=2", **options)), await accepted.get()


@pytest.fixture(params=["to the provider", "to the caller"])
def one_way(request, ends):
    return ends if request.param == "to the provider" else ends[::-1]


async def test_the_handshake_carries_the_path_the_real_secret_and_the_subprotocol(ends):
    caller, provider = ends
    assert (provider.request.path, provider.request.headers["authorization"]) == ("/free?a=%2f&a=2", f"Bearer {SECRET}")
    assert caller.subprotocol == provider.subprotocol == "second"


async def test_the_headers_of_the_providers_handshake_reach_the_caller(ends):
    caller, provider = ends
    assert caller.response.headers.get_all("x-request-id") == ["r1"]
    assert caller.response.headers["sec-websocket-accept"] != provider.response.headers["sec-websocket-accept"]


async def test_text_and_binary_messages_pass_in_order(one_way):
    sender, receiver = one_way
    for message in ("Zoë 日本", b"\x00\xff", "", b"", "x" * 5_000_000):
        sent, received = await asyncio.gather(sender.send(message), receiver.recv())
        assert (sent, received) == (None, message)
    await sender.send(["in ", "pieces"])
    assert await receiver.recv() == "in pieces"


@pytest.mark.parametrize("code", [1000, 1001, 1011, 4321])
async def test_a_close_passes_with_its_code_and_reason_after_the_last_message(one_way, code):
    sender, receiver = one_way
    await sender.send("last")
    await sender.close(code, "so long")
    assert (await receiver.recv(), await closing(receiver)) == ("last", (code, "so long"))


async def test_a_lost_connection_closes_the_other_side(one_way, ends):
    sender, receiver = one_way
    sender.transport.abort()
    assert await closing(receiver) == (1000 if sender is ends[0] else 1011, "")


async def test_a_slow_reader_holds_the_sender_back_and_loses_nothing(one_way):
    sender, receiver = one_way
    sent = 0

    async def flood():
        nonlocal sent
        for sent in range(1, 101):
            await sender.send(bytes([sent]) * 1_000_000)

    flooding, before = asyncio.create_task(flood()), None
    while before != sent:
        before = sent
        await asyncio.sleep(0.1)
    assert sent < 100
    assert [(await receiver.recv())[-1] for _ in range(100)] == list(range(1, 101))
    await flooding


async def test_an_echoed_secret_is_masked_in_every_kind_of_frame(ends):
    caller, provider = ends
    stars = "*" * len(SECRET)
    await provider.send(SECRET)
    await provider.send(SECRET.encode())
    assert (await caller.recv(), await caller.recv()) == (stars, stars.encode())
    await provider.close(4000, SECRET)
    assert await closing(caller) == (4000, stars)


@pytest.mark.parametrize(
    ("path", "key", "expected"),
    [
        ("/v1/realtime", "a-key-with-no-money", (402, "team_budget", "INSUFFICIENT_BALANCE")),
        ("/v1/realtime", "a-made-up-key", (401, "bad_key", "UNAUTHORIZED")),
        ("/v1/unheard-of", KEY, (403, "unlisted_route", "FORBIDDEN")),
    ],
)
async def test_the_gateway_refuses_at_the_handshake_in_the_providers_envelope(rig, path, key, expected):
    box = await rig.sandbox()
    got = await refusal(await rig.gateway(POLICY.replace("$wire", "$bithuman")), path, key)
    assert (got.status_code, got.headers["x-creditgate-reason"], json.loads(got.body)["error"]["code"]) == expected
    assert box.count("GET", path) == 0


async def test_the_providers_own_refusal_passes_whole_and_costs_nothing(rig, wire):
    gateway = await rig.gateway(POLICY)
    await refusal(gateway, "/v1/realtime")  # by now the gateway has asked the wire all it wants to know

    async def pause(_):
        await asyncio.sleep(0.02)

    body = b"no entry for " + SECRET.encode()
    wire.answer([head(403, b"x-why: busy", b"content-length: %d" % len(body)), body[:20], pause, body[20:]])
    got = await refusal(gateway, "/v1/realtime")
    assert (got.status_code, got.headers["x-why"], got.body) == (403, "busy", body[:13] + b"*" * len(SECRET))
    await until(lambda: not gateway.server.server_state.tasks)
    assert await gateway.figures(KEY) == (0, 0, 1000)


@pytest.mark.parametrize(
    ("answer", "status", "attempts"),
    [(reply(307, b"", b"location: /x"), 307, 1), (reply(429), 429, 4), (reply(200), 502, 1), (CLOSE, 502, 4)],
    ids=["redirect", "busy", "no upgrade", "dropped"],
)
async def test_a_failed_handshake_is_retried_like_a_call_and_never_redirected(start, wire, answer, status, attempts):
    wire.answer(answer)
    offer = b"connection: upgrade", b"upgrade: websocket", b"sec-websocket-version: 13"
    got = await exchange(
        (await start()).url, request(b"GET /free", AUTH, *offer, b"sec-websocket-key: %s==" % (b"A" * 22))
    )
    assert (got.status, len(wire.requests)) == (status, attempts)
