"""The vendors' own packages store things in the stand-ins, page through them and refer to them."""

import io
from contextlib import AsyncExitStack

import anthropic
import httpx
import openai
import pytest
from google import genai

from tests.sandbox.metered import TEXT, generate, message, respond, said
from tests.sandbox.test_official_clients import check_parsed

pytestmark = pytest.mark.anyio
BINARY = b"\r\n" + bytes(range(256)) * 400 + b"\n\r\r\n"
CLAUDE = {"model": "claude-sonnet-4-6", "max_tokens": 10}
FLASH = "gemini-2.5-flash"


@pytest.fixture
async def official(stand_in, listening):
    """Serves a stand-in that checks ids, and gives it with its vendor's client."""
    async with AsyncExitStack() as stack:

        async def make(provider):
            box, _ = await stand_in(provider, checks_ids=True)
            url = f"http://{await stack.enter_async_context(listening(box))}"
            if provider == "gemini":
                http = await stack.enter_async_context(httpx.AsyncClient(trust_env=False))
                options = genai.types.HttpOptions(base_url=url, httpx_async_client=http)
                client = genai.Client(vertexai=False, api_key="secret", http_options=options)
                stack.callback(client.close)
                return box, client.aio
            package, kind = (openai, openai.AsyncOpenAI) if provider == "openai" else (anthropic, anthropic.AsyncClient)
            url += "/v1" if provider == "openai" else ""
            http = package.DefaultAsyncHttpxClient(trust_env=False)
            client = kind(base_url=url, api_key="secret", max_retries=0, http_client=http)
            return box, await stack.enter_async_context(client)

        yield make


async def ids(pages):
    return [each.id async for each in pages]


async def test_openai_files(official):
    _, client = await official("openai")
    files = [await client.files.create(file=("é.bin", BINARY), purpose="user_data") for _ in range(5)]
    made = [file.id for file in files]
    check_parsed(*files)
    assert (await client.files.retrieve(made[0])).filename == "é.bin"
    assert (await client.files.content(made[0])).content == BINARY
    assert await ids(client.files.list(limit=2, order="asc")) == made
    assert await ids(client.files.list(purpose="batch")) == []
    assert [(await client.files.delete(file.id)).id async for file in client.files.list(limit=2)] == made[::-1]
    with pytest.raises(openai.NotFoundError):
        await client.files.retrieve(made[0])


async def test_openai_batches(official, clock):
    _, client = await official("openai")
    file = await client.files.create(file=b'{"custom_id": "a"}\n', purpose="batch")
    asked = {"input_file_id": file.id, "endpoint": "/v1/responses", "completion_window": "24h"}
    first, second = await client.batches.create(**asked), await client.batches.create(**asked)
    await client.batches.cancel(second.id)
    clock.now += 60
    cancelled, done = [batch async for batch in client.batches.list(limit=1)]
    check_parsed(first, cancelled, done)
    assert (cancelled.status, cancelled.output_file_id, done) == (
        "cancelled",
        None,
        await client.batches.retrieve(first.id),
    )
    assert (await client.files.content(done.output_file_id)).json()["custom_id"] == "a"


async def test_openai_vector_stores(official):
    _, client = await official("openai")
    stores = client.vector_stores
    one, two = [(await client.files.create(file=b"x", purpose="assistants")).id for _ in range(2)]
    store, other = await stores.create(name="a", file_ids=[one]), await stores.create()
    check_parsed(store, await stores.files.create(store.id, file_id=two))
    assert await ids(stores.list(limit=1)) == [other.id, store.id]
    assert await ids(stores.files.list(store.id, limit=1)) == [two, one]
    check_parsed(await stores.files.retrieve(one, vector_store_id=store.id))
    check_parsed(await stores.files.delete(one, vector_store_id=store.id))
    assert (await stores.retrieve(store.id)).file_counts.total == 1
    asked = {"model": "gpt-5", "input": TEXT, "tools": [{"type": "file_search", "vector_store_ids": [store.id]}]}
    await client.responses.create(**asked)
    check_parsed(await stores.delete(store.id))
    with pytest.raises(openai.NotFoundError):
        await client.responses.create(**asked)


async def test_openai_conversations(official):
    _, client = await official("openai")
    talks = client.conversations
    talk = await talks.create(items=said("one"))
    added = await talks.items.create(talk.id, items=said("two"))
    response = await client.responses.create(model="gpt-5", input="three", conversation={"id": talk.id})
    items = [item async for item in talks.items.list(talk.id, limit=1, order="asc")]
    assert [item.content[0].text for item in items] == ["one", "two", "three", response.output_text]
    check_parsed(talk, added, await talks.items.retrieve(items[0].id, conversation_id=talk.id))
    await talks.items.delete(items[0].id, conversation_id=talk.id)
    assert len(await ids(talks.items.list(talk.id))) == 3
    check_parsed(await talks.update(talk.id, metadata={"a": "b"}), await talks.delete(talk.id))
    with pytest.raises(openai.NotFoundError):
        await talks.retrieve(talk.id)


async def test_openai_stored_responses(official):
    _, client = await official("openai")
    responses = client.responses
    first = await responses.create(model="gpt-5", input=TEXT)
    reference = {"id": first.output[0].id}
    second = await responses.create(model="gpt-5", input=[reference, *said()], previous_response_id=first.id)
    inputs = [item.content[0].text async for item in responses.input_items.list(second.id, limit=1)]
    assert inputs == [TEXT, first.output_text]
    await responses.delete(first.id)
    with pytest.raises(openai.BadRequestError, check=lambda error: error.code == "previous_response_not_found"):
        await responses.create(model="gpt-5", input=TEXT, previous_response_id=first.id)
    with pytest.raises(openai.NotFoundError):
        await responses.create(model="gpt-5", input=[reference])


async def test_anthropic_files(official):
    _, client = await official("anthropic")
    made = [(await client.files.upload(file=("a.pdf", BINARY, "application/pdf"))).id for _ in range(3)]
    assert await ids(client.files.list(limit=2)) == await ids(client.beta.files.list(limit=1)) == made[::-1]
    assert await ids(client.files.list(ids=[made[1], made[0], "file_none"])) == [made[1], made[0]]
    assert await (await client.files.download(made[0])).read() == BINARY
    messages = said([{"type": "document", "source": {"type": "file", "file_id": made[0]}}])
    await client.messages.create(**CLAUDE, messages=messages)
    check_parsed(await client.files.retrieve_metadata(made[0]), await client.files.delete(made[0]))
    with pytest.raises(anthropic.NotFoundError):
        await client.messages.create(**CLAUDE, messages=messages)


async def test_anthropic_batches(official, clock):
    _, client = await official("anthropic")
    batches, requests = client.messages.batches, [{"custom_id": "a", "params": CLAUDE | {"messages": said()}}]
    made = [(await batches.create(requests=requests)).id for _ in range(3)]
    assert await ids(batches.list(limit=2)) == made[::-1]
    assert await ids(batches.list(limit=1, before_id=made[0])) == made[1:]
    check_parsed(await batches.cancel(made[1]))
    with pytest.raises(anthropic.BadRequestError):
        await batches.delete(made[0])
    clock.now += 60
    results = [result for key in made[:2] async for result in await batches.results(key)]
    assert [each.result.type for each in results] == ["succeeded", "canceled"]
    check_parsed(*results, await batches.retrieve(made[0]), await batches.delete(made[0]))
    with pytest.raises(anthropic.NotFoundError):
        await batches.retrieve(made[0])


async def test_gemini_files(official):
    box, client = await official("gemini")
    config, sizes = {"mime_type": "application/pdf"}, [1, 2, 9 * 2**20]
    files = [await client.files.upload(file=io.BytesIO(bytes(size)), config=config) for size in sizes]
    assert "x-goog-api-key" not in box.calls[-1].headers
    assert [file.size_bytes async for file in await client.files.list(config={"page_size": 2})] == sizes[::-1]
    assert (await client.files.get(name=files[0].name)).uri == files[0].uri
    with pytest.raises(genai.errors.ClientError, match="409"):
        await client.files.upload(file=io.BytesIO(b"x"), config=config | {"name": files[0].name})
    await client.models.generate_content(model=FLASH, contents=files[0])
    await client.files.delete(name=files[0].name)
    with pytest.raises(genai.errors.ClientError, match="404"):
        await client.models.generate_content(model=FLASH, contents=files[0])


async def test_gemini_caches(official, clock):
    _, client = await official("gemini")
    caches = client.caches
    made = [(await caches.create(model=FLASH, config={"contents": TEXT, "ttl": "60s"})).name for _ in range(3)]
    assert [cache.name async for cache in await caches.list(config={"page_size": 2})] == made[::-1]
    await caches.update(name=made[0], config={"ttl": "600s"})
    await caches.delete(name=made[1])
    clock.now += 61
    assert [cache async for cache in await caches.list()] == [await caches.get(name=made[0])]
    await client.models.generate_content(model=FLASH, contents=TEXT, config={"cached_content": made[0]})
    with pytest.raises(genai.errors.ClientError, match="404"):
        await client.models.generate_content(model=FLASH, contents=TEXT, config={"cached_content": made[2]})


@pytest.mark.parametrize(
    ("provider", "send", "fields", "status"),
    [
        ("openai", respond, {"previous_response_id": "resp_1"}, 400),
        ("openai", respond, {"conversation": "conv_1"}, 404),
        ("openai", respond, {"input": [{"type": "item_reference", "id": "none"}]}, 404),
        ("openai", respond, {"input": said([{"type": "input_file", "file_id": "file-1"}])}, 404),
        ("openai", respond, {"metadata": {"file_id": "file-1"}}, 200),
        ("anthropic", message, {"messages": said([{"type": "container_upload", "file_id": "file_1"}])}, 404),
        ("gemini", generate, {"cached_content": "cachedContents/1"}, 404),
        ("gemini", generate, {"contents": [{"parts": [{"fileData": {"fileUri": "files/a"}}]}]}, 404),
    ],
)
async def test_a_made_up_id_is_refused_only_on_request(stand_in, provider, send, fields, status):
    box, client = await stand_in(provider)
    assert (await send(client, **fields)).status_code == 200
    box.configure(checks_ids=True)
    assert (await send(client, **fields)).status_code == status


@pytest.mark.parametrize(
    ("provider", "route"),
    [
        ("openai", "GET /v1/batches?limit=101"),
        ("openai", "GET /v1/files?after=none"),
        ("openai", "POST /v1/files"),
        ("anthropic", "GET /v1/files?ids[]=a&limit=1"),
        ("gemini", "GET /v1/files?pageToken=a"),
    ],
)
async def test_a_bad_list_or_upload_is_refused(stand_in, provider, route):
    _, client = await stand_in(provider)
    assert (await client.request(*route.split())).status_code == 400
