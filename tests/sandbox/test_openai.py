from decimal import Decimal

import pytest

from tests.sandbox.metered import TEXT, chat, events, respond, used

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize(
    ("ask", "fields", "param"),
    [
        (chat, {"max_tokens": 100}, "max_tokens"),
        (chat, {"model": "gpt-6-sol", "n": 1}, "n"),
        (chat, {"n": 129}, "n"),
        (chat, {"max_completion_tokens": 128_001}, "max_completion_tokens"),
        (chat, {"stream_options": {"include_usage": True}}, "stream_options"),
        (chat, {"model": "gpt-4o", "service_tier": "flex"}, "service_tier"),
        (respond, {"max_output_tokens": 15}, "max_output_tokens"),
        (respond, {"stream": True, "stream_options": {"include_usage": True}}, "include_usage"),
    ],
)
async def test_a_refusal_names_its_field_and_is_free(stand_in, ask, fields, param):
    box, client = await stand_in("openai")
    reply = await ask(client, **fields)
    assert (reply.status_code, reply.json()["error"]["param"], box.billed) == (400, param, 0)


async def test_a_streamed_chat_has_usage_only_when_asked(stand_in):
    _, client = await stand_in("openai")
    assert "usage" not in (await chat(client, stream=True)).text
    reply = await chat(client, stream=True, stream_options={"include_usage": True})
    *others, last = events(reply)
    assert {chunk["usage"] for chunk in others} == {None}
    assert (last["choices"], last["usage"]["total_tokens"]) == ([], 30)
    assert reply.text.endswith("data: [DONE]\n\n")


async def test_totals_include_their_details(stand_in):
    box, client = await stand_in("openai")
    box.script(input=1, cache_read=2, cache_write=4, cache_write_long=8, output=16, reasoning=32, times=2)
    usage = (await chat(client)).json()["usage"]
    assert (usage["prompt_tokens"], usage["completion_tokens"]) == (15, 48)
    assert usage["prompt_tokens_details"] == {"cached_tokens": 2, "cache_write_tokens": 12, "audio_tokens": 0}
    usage = (await respond(client)).json()["usage"]
    assert (usage["input_tokens"], usage["output_tokens"]) == (15, 48)
    assert usage["input_tokens_details"]["cache_write_tokens_details"] == {"ttl_30m_tokens": 4, "ttl_12h_tokens": 8}


@pytest.mark.parametrize(
    ("ending", "limit", "last"),
    [
        (None, 20, "response.completed"),
        (None, 16, "response.incomplete"),
        ("failed", 20, "response.failed"),
        ("error", 20, "error"),
    ],
)
async def test_a_streamed_response_is_billed_however_it_ends(stand_in, ending, limit, last):
    box, client = await stand_in("openai")
    box.script(ending=ending)
    reply = await respond(client, stream=True, max_output_tokens=limit)
    assert (events(reply)[-1]["type"], used(box)["output"]) == (last, limit)
    assert reply.text.count("total_tokens") == (0 if last == "error" else 2)


async def test_the_projects_tier_and_the_hosts_region_apply_unasked(stand_in):
    box, client = await stand_in("openai", default_tier="priority")
    client.headers["host"] = "eu.box"
    box.script(output=1000)
    assert (await chat(client, model="gpt-6-sol")).json()["service_tier"] == "priority"
    assert box.billed == Decimal("0.022")


async def test_a_background_response_is_billed_once_even_if_never_polled(stand_in, clock):
    box, client = await stand_in("openai")
    created = (await respond(client, background=True)).json()
    path = f"/v1/responses/{created['id']}"
    assert (created["status"], created["usage"], box.billed) == ("queued", None, 0)
    assert (await client.get(path)).json()["status"] == "in_progress"
    clock.now += 5
    assert len(box.charges) == 1
    for reply in (await client.get(path), await client.post(f"{path}/cancel")):
        assert (reply.json()["status"], reply.json()["usage"]["total_tokens"], len(box.charges)) == ("completed", 30, 1)
    await client.delete(path)
    assert (await client.get(path)).status_code == 404


@pytest.mark.parametrize("billed", [True, False])
async def test_a_cancelled_response_shows_usage_if_it_is_billed(stand_in, clock, billed):
    box, client = await stand_in("openai", bills_cancelled=billed)
    created = (await respond(client, background=True)).json()
    reply = (await client.post(f"/v1/responses/{created['id']}/cancel")).json()
    clock.now += 5
    assert (reply["status"], bool(reply["usage"]), len(box.charges)) == ("cancelled", billed, billed)


@pytest.mark.parametrize(
    ("given", "tokens"),
    [
        (TEXT, 10),
        ([TEXT, TEXT], 20),
        ([1, 2, 3], 3),
        ([[1], [2, 3]], 3),
        ([1] * 8193, 0),
        (["x"] * 2049, 0),
        ([[1] * 8000] * 38, 0),
        ([{}], 0),
    ],
)
async def test_embeddings_count_texts_and_ids_within_their_limits(stand_in, given, tokens):
    box, client = await stand_in("openai")
    reply = await client.post("/v1/embeddings", json={"model": "text-embedding-3-small", "input": given})
    assert (reply.status_code, box.billed) == (200 if tokens else 400, tokens * Decimal("0.00000002"))


async def test_a_transcription_is_billed_by_its_length(stand_in):
    box, client = await stand_in("openai")
    reply = await client.post("/v1/audio/transcriptions", data={"model": "whisper-1"}, files={"file": b"a" * 9_599_000})
    assert (reply.json()["usage"], box.billed) == ({"type": "duration", "seconds": 600}, Decimal("0.06"))


async def test_speech_is_billed_by_the_character_until_it_closes(stand_in, clock):
    box, client = await stand_in("openai")
    await client.post("/v1/audio/speech", json={"model": "tts-1", "input": "é" * 1000})
    assert (await client.post("/v1/audio/speech", json={"model": "tts-1", "input": "a" * 4097})).status_code == 400
    clock.now += 16 * 86_400
    assert (await client.post("/v1/audio/speech", json={"model": "tts-1", "input": "a"})).status_code == 404
    assert box.billed == Decimal("0.015")
