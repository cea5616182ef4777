"""CostGuardMiddleware around a user's own app. The app and the policy are those of docs/reference/middleware.md."""

import asyncio
import re
from pathlib import Path

import httpx
import pytest
from starlette.applications import Starlette
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Mount, Route, WebSocketRoute
from websockets.asyncio.client import connect

from gateway import CostGuardMiddleware
from gateway.ledger.stores.base import StoreError
from tests.support.rig import reason

pytestmark = pytest.mark.anyio

PAGE = (Path(__file__).parents[2] / "docs/reference/middleware.md").read_text()
HEADERS = {"authorization": "Bearer a-key-for-research"}


def example(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.fixture(autouse=True)
def _policy(rig, monkeypatch, tmp_path):
    rig.policy_file.write_text(example("yaml"))
    monkeypatch.setenv("RESEARCH_KEY", "a-key-for-research")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
async def client():
    async with httpx.AsyncClient(headers=HEADERS, verify=False) as client:
        yield client


@pytest.fixture
def guard(rig, client):
    async def guard(handler, *routes):
        app = Starlette(routes=[Route("/reports", handler, methods=["GET", "POST"]), *routes])
        client.base_url = await rig.serve(CostGuardMiddleware(app, rig.policy_file, store=rig.store, clock=rig.clock))

    return guard


async def figures(client):
    [budget] = (await client.get("/_gateway/budget")).json()["budgets"]
    return budget["spent"], budget["held"]


async def echo(request):
    return Response(await request.body())


async def test_the_documented_example_runs(rig, client):
    names = {}
    exec(example("python"), names)
    client.base_url = await rig.serve(names["app"])
    replies = await asyncio.gather(*(client.post("/reports", json={"topic": "tides"}) for _ in range(10)))
    assert sorted(map(reason, replies)) == [(200, None)] * 4 + [(402, "team_budget")] * 6
    made = next(got for got in replies if got.is_success)
    assert (made.json(), made.headers["x-creditgate-cost"]) == ({"report": "All about tides."}, "25")
    assert (await client.get("/status", headers={"authorization": ""})).status_code == 200
    assert reason(await client.post("/reports", headers={"authorization": "Bearer made-up"})) == (401, "bad_key")


@pytest.mark.parametrize("size", [0, 10, 1_000_000])
async def test_the_app_reads_the_body_that_was_priced(guard, client, size):
    await guard(echo)
    body = (b"0123456" * size)[:size]
    assert (await client.post("/reports", content=body)).content == body


@pytest.mark.parametrize(
    ("response", "spent"),
    [(Response(status_code=422), 0), (Response(headers={"x-cost": "3"}), 3), (Response(status_code=500), 25)],
    ids=["refused", "tells its cost", "failed"],
)
async def test_the_apps_reply_settles_the_call(guard, client, response, spent):
    await guard(response)
    assert (await client.post("/reports")).status_code == response.status_code
    assert await figures(client) == (spent, 0)


async def test_an_app_that_raises_stays_charged(rig, client):
    async def broken(scope, receive, send):
        raise RuntimeError

    app = CostGuardMiddleware(broken, rig.policy_file, store=rig.store, clock=rig.clock)
    client.base_url = await rig.serve(app)
    assert (await client.post("/reports")).status_code == 500
    assert await figures(client) == (25, 0)
    await app.stop()


async def test_a_streamed_reply_passes_as_it_is_made(guard, client):
    seen = asyncio.Event()

    async def parts():
        yield b"one"
        await seen.wait()
        yield b"two"

    await guard(StreamingResponse(parts()))
    async with client.stream("POST", "/reports") as got:
        arriving = got.aiter_raw()
        assert await anext(arriving) == b"one"
        seen.set()
        assert [part async for part in arriving] == [b"two"]
    assert await figures(client) == (25, 0)


async def test_a_listed_socket_reaches_the_app(rig, guard, client):
    async def greet(socket):
        await socket.accept()
        await socket.send_text("hello")
        await socket.close()

    await guard(echo, WebSocketRoute("/status", greet))
    async with connect(f"ws://{client.base_url.netloc.decode()}/status", proxy=None) as socket:
        assert await socket.recv() == "hello"


@pytest.mark.parametrize("prefix", ["/shop", "/%73hop"])
async def test_routes_are_those_of_the_app_wherever_it_is_mounted(rig, client, prefix):
    async def where(request):
        return JSONResponse(request.url.path)

    inner = Starlette(routes=[Route("/reports", where, methods=["POST"])])
    guarded = CostGuardMiddleware(inner, rig.policy_file, store=rig.store, clock=rig.clock)
    client.base_url = await rig.serve(Starlette(routes=[Mount("/shop", guarded)]))
    got = await client.post(f"{prefix}/reports")
    await guarded.stop()
    assert (got.json(), got.headers["x-creditgate-cost"]) == ("/shop/reports", "25")


async def test_a_ledger_that_cannot_be_opened_fails_the_start(rig):
    app = CostGuardMiddleware(Starlette(), rig.policy_file, store=f"sqlite:///{rig.policy_file}/ledger.db")
    asked, told = asyncio.Queue(), asyncio.Queue()
    asked.put_nowait({"type": "lifespan.startup"})
    with pytest.raises(StoreError):
        await app({"type": "lifespan"}, asked.get, told.put)
    assert told.get_nowait()["type"] == "lifespan.startup.failed"
