"""The official packages, changed only in base URL and key."""

import subprocess
import sys
from contextlib import asynccontextmanager

import anthropic
import httpx
import openai
import pytest
from google import genai
from google.genai import errors as genai_errors
from structlog.testing import capture_logs

from tests.providers.language_models.support import APIS, CHAT, GEMINI, MESSAGES, RESPONSES, by_format, start
from tests.providers.support import KEY, spent

pytestmark = pytest.mark.anyio

SAID = [{"role": "user", "content": "Hello"}]


@asynccontextmanager
async def asker(api, url, key=KEY):
    """Gives a function that asks, streamed or not, and returns the answer's text."""

    async def ask(stream):
        if api is CHAT:
            got = await client.chat.completions.create(model=api.model, messages=SAID, stream=stream)
            # This fails on the extra event with no choices, as much code does.
            return (
                "".join([event.choices[0].delta.content or "" async for event in got])
                if stream
                else got.choices[0].message.content
            )
        if api is RESPONSES:
            got = await client.responses.create(model=api.model, input="Hello", stream=stream)
            return ([event async for event in got][-1].response if stream else got).output_text
        if api is MESSAGES and stream:
            async with client.messages.stream(model=api.model, messages=SAID, max_tokens=100) as events:
                return await events.get_final_text()
        if api is MESSAGES:
            return (await client.messages.create(model=api.model, messages=SAID, max_tokens=100)).content[0].text
        if stream:
            return "".join(
                [
                    part.text or ""
                    async for part in await client.models.generate_content_stream(model=api.model, contents="Hello")
                ]
            )
        return (await client.models.generate_content(model=api.model, contents="Hello")).text

    client = {
        "openai": lambda: openai.AsyncOpenAI(base_url=f"{url}/openai/v1", api_key=key),
        "anthropic": lambda: anthropic.AsyncAnthropic(base_url=f"{url}/anthropic", api_key=key),
        "gemini": lambda: genai.Client(api_key=key, http_options={"base_url": f"{url}/gemini"}).aio,
    }[api.provider]()
    async with client:
        yield ask


@pytest.mark.parametrize("api", APIS, ids=by_format)
async def test_plain_and_streamed_calls_work_and_cost_their_bill(rig, api):
    box, gateway = await start(rig, api, limit=1)
    async with asker(api, gateway.url) as ask:
        plain, streamed = await ask(False), await ask(True)
    assert plain == streamed != ""
    assert (await spent(gateway), len(box.charges)) == (box.billed, 2)
    assert KEY not in str([call.headers for call in box.calls])


@pytest.mark.parametrize("api", APIS, ids=by_format)
@pytest.mark.parametrize(
    ("limit", "key", "status", "words"),
    [
        ("0.00001", KEY, 402, "team research has 0.00001 left"),
        ("0 calls", KEY, 429, "call limit"),
        (1, "made-up", 401, "does not know this key"),
    ],
    ids=["budget", "call limit", "key"],
)
async def test_a_refusal_raises_the_packages_own_error_after_one_request(rig, api, limit, key, status, words):
    box, gateway = await start(rig, api, limit=limit)
    kind = {"openai": openai.APIStatusError, "anthropic": anthropic.APIStatusError, "gemini": genai_errors.ClientError}
    async with asker(api, gateway.url, key) as ask:
        for stream in (False, True):
            with capture_logs() as logs, pytest.raises(kind[api.provider], match=words) as raised:
                await ask(stream)
            assert (raised.value.code if api is GEMINI else raised.value.status_code) == status
            assert [line["event"] for line in logs] == ["refused"]
    assert box.count("POST", "*") == 0


def test_one_flag_guards_a_provider_with_no_policy_file(commands):
    box = commands.sandbox("--provider", "openai")
    gateway = commands.serve("--provider", "openai", "--budget", "5 USD/day", "--upstream", box.url)
    with openai.OpenAI(base_url=f"{gateway.url}/v1", api_key="my-own-secret") as client:
        assert client.chat.completions.create(model="gpt-5", messages=SAID).choices
        with pytest.raises(openai.APIStatusError, match="provider openai has"):
            client.chat.completions.create(model="gpt-5", messages=SAID, n=8, max_completion_tokens=100_000)
    assert float(httpx.get(f"{box.url}/_sandbox", verify=False).json()["billed"]) > 0
    assert "did you mean `openai`" in commands.run("serve", "--provider", "opnai").stderr
    assert "genai-prices" in commands.run("prices", "--provider", "anthropic").stdout


def test_a_gateway_for_bithuman_loads_no_model_prices(store):
    script = f"""if True:
        import asyncio, sys, gateway, gateway.server.workers
        async def main():
            app = gateway.create_app(gateway.load_policy(upstream="http://127.0.0.1:9"), store={store!r})
            await app.start()
            await app.stop()
        asyncio.run(main())
        print([name for name in sys.modules if "genai" in name or "language_models" in name or "httpx2" in name])
    """
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"
