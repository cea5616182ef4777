"""A program that uses all of the Python interface of commit d096759. It is never changed to suit later code."""

import asyncio
import json
import sys
from pathlib import Path

import httpx
import uvicorn
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from gateway import CostGuardMiddleware, PolicyError, create_app, load_policy
from gateway.sandbox import create_sandbox

POLICIES = Path(__file__).with_name("policies")


async def guard_an_app(store):
    async def create_report(request):
        return JSONResponse({"report": f"All about {(await request.json())['topic']}."})

    inner = Starlette(routes=[Route("/reports", create_report, methods=["POST"])])
    app = CostGuardMiddleware(inner, policy=POLICIES / "app.yaml", store=store)
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://app") as client:
        headers = {"authorization": "Bearer a-key-for-research"}
        replies = [await client.post("/reports", json={"topic": "tides"}, headers=headers) for _ in range(5)]
    await app.stop()
    return [reply.status_code for reply in replies]


async def guard_a_provider(store):
    box = create_sandbox("bithuman", balance=10_000)
    server = uvicorn.Server(uvicorn.Config(box, port=0, log_level="error"))
    serving = asyncio.create_task(server.serve())
    while not server.started:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    upstream = f"http://127.0.0.1:{server.servers[0].sockets[0].getsockname()[1]}"
    app = create_app(load_policy(POLICIES / "platform.yaml", upstream=upstream, budget="600/day"), store=store)
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://gateway") as client:
        client.headers["api-secret"] = "a-key-for-research"
        replies = [await client.post("/v1/agent/generate", json={"model": "essence-1"}) for _ in range(3)]
        usage, budget = await client.get("/v1/usage"), (await client.get("/_gateway/budget")).json()["budgets"][0]
    await app.stop()
    server.should_exit = True
    await serving
    return {
        "replies": [(reply.status_code, reply.headers.get("x-creditgate-remaining")) for reply in replies],
        "reason": replies[-1].json()["error"]["details"]["reason"],
        "usage": usage.status_code,
        "budget": {name: value for name, value in budget.items() if name != "resets_at"},
        "provider": [box.count("POST", "/v1/agent/generate"), int(box.billed)],
    }


async def main(folder):
    found = {"teams": {file.stem: list(load_policy(file).teams) for file in sorted(POLICIES.glob("*.yaml"))}}
    try:
        load_policy(budget="5 bananas/day")
    except PolicyError as error:
        found["fault"] = str(error).partition(";")[0]
    found["app"] = await guard_an_app(f"sqlite:///{folder}/app.db")
    found["proxy"] = await guard_a_provider(f"sqlite:///{folder}/proxy.db")
    Path(folder, "output.json").write_text(json.dumps(found, indent=2) + "\n")  # noqa: ASYNC240


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
