"""The real client packages, changed only in base URL and key."""

import apertis
import openai
import pytest

from tests.providers.support import KEY, MESSAGES, SMALL_CHAT, policy, spent

pytestmark = pytest.mark.anyio

TEXT = "word " * 20
PAIRS = pytest.mark.parametrize(("provider", "package"), [("apertis", apertis), ("apertis", openai), ("faces", openai)])


def client_of(package, gateway, prefix=""):
    kind = apertis.AsyncApertis if package is apertis else openai.AsyncOpenAI
    return kind(base_url=f"{gateway.url}{prefix}/v1", api_key=KEY)


async def text_of(stream):
    return "".join([choice.delta.content or "" async for chunk in stream for choice in chunk.choices])


@PAIRS
async def test_plain_and_streamed_chats_cost_what_the_provider_bills(rig, provider, package):
    box = await rig.sandbox(provider, stream_usage="standard")
    gateway = await rig.gateway(policy(provider))
    async with client_of(package, gateway, f"/{provider}") as client:
        create = client.chat.completions.create
        reply = await create(model="small", messages=MESSAGES)
        assert reply.choices[0].message.content == TEXT
        assert await spent(gateway) == box.billed > 0
        stream = await create(model="large", messages=MESSAGES, stream=True, stream_options={"include_usage": True})
        assert await text_of(stream) == TEXT
    assert await spent(gateway) == box.billed
    assert KEY not in str([call.headers for call in box.calls])


@pytest.mark.parametrize("package", [apertis, openai])
async def test_a_stream_without_usage_is_settled_from_the_record_at_apertis(rig, package):
    box = await rig.sandbox("apertis", lag=3)
    gateway = await rig.gateway(policy("apertis", "tokens: {ask_for_usage: false}"))
    async with client_of(package, gateway) as client:
        stream = await client.chat.completions.create(model="small", messages=MESSAGES, stream=True)
        assert await text_of(stream) == TEXT
    assert await spent(gateway) > box.billed
    await rig.clock.advance(6)
    assert await spent(gateway) == box.billed == SMALL_CHAT


async def test_a_stream_without_usage_keeps_its_hold_at_faces(rig):
    box = await rig.sandbox("faces")
    gateway = await rig.gateway(policy("faces"))
    async with client_of(openai, gateway) as client:
        stream = await client.chat.completions.create(model="small", messages=MESSAGES, stream=True)
        assert await text_of(stream) == TEXT
    assert str(await spent(gateway)) == stream.response.headers["x-creditgate-cost"]
    assert await spent(gateway) > box.billed


@PAIRS
@pytest.mark.parametrize("stream", [False, True])
async def test_a_402_raises_the_ordinary_error(rig, provider, package, stream):
    box = await rig.sandbox(provider)
    gateway = await rig.gateway(policy(provider, limit="0.001"))
    error = apertis.APIError if package is apertis else openai.APIStatusError
    async with client_of(package, gateway) as client:
        with pytest.raises(error) as raised:
            await client.chat.completions.create(model="small", messages=MESSAGES, stream=stream)
    assert (raised.type, raised.value.status_code) == (error, 402)
    assert "team research has 0.001 left" in str(raised.value)
    assert box.count("POST", "*") == 0


async def test_responses_and_embeddings(rig):
    box = await rig.sandbox("apertis")
    gateway = await rig.gateway(policy("apertis"))
    async with client_of(openai, gateway) as client:
        assert (await client.responses.create(model="small", input="Hello")).output_text == TEXT
        events = [event async for event in await client.responses.create(model="large", input="Hello", stream=True)]
        assert events[-1].type == "response.completed"
        assert len((await client.embeddings.create(model="embed", input=["one", "two"])).data) == 2
        assert "small" in [model.id async for model in client.models.list()]
    await rig.clock.advance(1)  # The stream gave no usage, so its record is looked up.
    assert await spent(gateway) == box.billed
