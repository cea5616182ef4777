"""The vendors' own packages read the stand-ins' replies, and their typed models find nothing amiss."""

import json

import anthropic
import httpx
import openai
import pytest
from google import genai
from pydantic import BaseModel, TypeAdapter

from tests.sandbox.metered import TEXT, chat, events, generate, message, respond, said

pytestmark = pytest.mark.anyio
WORDS = "word " * 20
EVERYTHING = {
    "input": 1,
    "cache_read": 2,
    "cache_write": 3,
    "cache_write_long": 4,
    "audio_input": 5,
    "tool_input": 6,
    "output": 7,
    "reasoning": 8,
    "searches": 2,
    "file_searches": 1,
}


def unknown_fields(value):
    if isinstance(value, BaseModel):
        return [*(value.model_extra or ()), *unknown_fields([child for _, child in value])]
    return [name for child in value for name in unknown_fields(child)] if isinstance(value, list) else []


def check(kind, *documents):
    """The clients build their models without validating, so this does it for them."""
    adapter = TypeAdapter(kind)
    assert documents
    for document in documents:
        assert unknown_fields(adapter.validate_json(json.dumps(document), strict=True)) == []


def check_parsed(*replies):
    for reply in replies:
        check(type(reply), reply.to_dict(mode="json"))


@pytest.mark.parametrize("script", [{}, EVERYTHING, {"tier": "priority", "ending": "failed"}])
async def test_openai_replies_are_well_typed(stand_in, script):
    box, client = await stand_in("openai")
    box.script(**script, times=None)
    check(openai.types.chat.ChatCompletion, (await chat(client, n=2)).json())
    check(
        openai.types.chat.ChatCompletionChunk,
        *events(await chat(client, stream=True, stream_options={"include_usage": True})),
    )
    check(
        openai.types.responses.Response, (await respond(client)).json(), (await respond(client, background=True)).json()
    )
    check(openai.types.responses.ResponseStreamEvent, *events(await respond(client, stream=True, max_output_tokens=16)))


@pytest.mark.parametrize("script", [{}, EVERYTHING, {"refusal": "cyber", "tier": "fast"}])
async def test_anthropic_replies_are_well_typed(stand_in, script):
    box, client = await stand_in("anthropic")
    box.script(**script, times=2)
    check(anthropic.types.Message, (await message(client)).json())
    streamed = events(await message(client, stream=True))
    check(anthropic.types.RawMessageStreamEvent, *[event for event in streamed if event["type"] != "ping"])
    box.script(**script, iterations=[{"type": kind} for kind in ("compaction", "advisor_message", "message")])
    check(anthropic.types.beta.BetaMessage, (await message(client)).json())


@pytest.mark.parametrize("script", [{}, EVERYTHING, {"image_output": 9, "tier": "flex"}])
async def test_gemini_replies_are_well_typed(stand_in, script):
    box, client = await stand_in("gemini")
    box.script(**script, times=None)
    streamed = events(await generate(client, method="streamGenerateContent?alt=sse"))
    check(genai.types.GenerateContentResponse, (await generate(client)).json(), *streamed)


async def test_the_openai_package(stand_in, listening):
    box, _ = await stand_in("openai")
    http = openai.DefaultAsyncHttpxClient(trust_env=False)
    async with (
        listening(box) as address,
        openai.AsyncOpenAI(
            base_url=f"http://{address}/v1", api_key="secret", max_retries=0, http_client=http
        ) as client,
    ):
        completion = await client.chat.completions.create(model="gpt-5", messages=said())
        async with client.chat.completions.stream(
            model="gpt-5", messages=said(), stream_options={"include_usage": True}
        ) as stream:
            assert (await stream.get_final_completion()).usage == completion.usage
        async with client.responses.stream(model="gpt-5", input=TEXT, tools=[{"type": "web_search"}]) as stream:
            response = await stream.get_final_response()
        assert (response.output_text, response.tool_usage.web_search.num_requests) == (WORDS, 1)
        queued = await client.responses.create(model="gpt-5", input=TEXT, background=True)
        check_parsed(
            await client.responses.retrieve(queued.id),
            await client.responses.cancel(queued.id),
            await client.responses.input_tokens.count(model="gpt-5", input=TEXT),
            await client.embeddings.create(model="text-embedding-3-small", input=TEXT),
            await client.audio.transcriptions.create(model="whisper-1", file=b"sound"),
            await client.audio.transcriptions.create(model="gpt-4o-transcribe", file=b"sound"),
            await client.images.generate(model="gpt-image-1", prompt=TEXT, n=2),
            *(await client.models.list()).data,
        )
        assert (await client.audio.speech.create(model="gpt-4o-mini-tts", input=TEXT, voice="alloy")).content
        assert len(box.charges) == 9
        box.script(ending="error")
        with pytest.raises(openai.APIError, match="had begun"):
            [_ async for _ in await client.chat.completions.create(model="gpt-5", messages=said(), stream=True)]
        box.configure(balance=0)
        with pytest.raises(openai.RateLimitError, check=lambda error: error.code == "credit_balance_exhausted"):
            await client.responses.create(model="gpt-5", input=TEXT)


async def test_the_anthropic_package(stand_in, listening):
    box, _ = await stand_in("anthropic")
    box.script(**EVERYTHING, times=2)
    asked = {"model": "claude-sonnet-4-6", "messages": said()}
    http = anthropic.DefaultAsyncHttpxClient(trust_env=False)
    async with (
        listening(box) as address,
        anthropic.AsyncAnthropic(
            base_url=f"http://{address}", api_key="secret", max_retries=0, http_client=http
        ) as client,
    ):
        whole = await client.messages.create(**asked, max_tokens=100)
        async with client.messages.stream(**asked, max_tokens=100) as stream:
            streamed = await stream.get_final_message()
        assert (streamed.usage, streamed.content[0].text) == (whole.usage, whole.content[0].text)
        check_parsed(await client.messages.count_tokens(**asked), *(await client.models.list()).data)
        assert len(box.charges) == 2
        box.script(ending="error")
        with pytest.raises(anthropic.APIError, match="had begun"):
            [_ async for _ in await client.messages.create(**asked, max_tokens=100, stream=True)]
        box.configure(balance=0)
        with pytest.raises(anthropic.BadRequestError, match="credit balance"):
            await client.messages.create(**asked, max_tokens=100)


async def test_the_google_genai_package(stand_in, listening):
    box, _ = await stand_in("gemini")
    asked = {"model": "gemini-2.5-flash", "contents": TEXT}
    async with listening(box) as address, httpx.AsyncClient(trust_env=False) as http:
        options = genai.types.HttpOptions(base_url=f"http://{address}", httpx_async_client=http)
        client = genai.Client(vertexai=False, api_key="secret", http_options=options)
        models = client.aio.models
        config = {"max_output_tokens": 5, "thinking_config": {"thinking_budget": 200}}
        whole = await models.generate_content(**asked, config=config)
        assert (whole.usage_metadata.total_token_count, whole.candidates[0].finish_reason) == (15, "MAX_TOKENS")
        assert "".join([chunk.text async for chunk in await models.generate_content_stream(**asked)]) == WORDS
        assert (await models.count_tokens(**asked)).total_tokens == 10
        assert (await models.list())[0].output_token_limit == 65_536
        assert (await models.embed_content(model="gemini-embedding-001", contents=TEXT)).embeddings[0].values
        box.script(ending="continuation")
        await models.generate_content(**asked)
        assert len(box.charges) == 5
        box.script(ending="error")
        with pytest.raises(genai.errors.ServerError, match="had begun"):
            [_ async for _ in await models.generate_content_stream(**asked)]
        box.configure(balance=0)
        with pytest.raises(genai.errors.ClientError, match="402"):
            await models.generate_content(**asked)
