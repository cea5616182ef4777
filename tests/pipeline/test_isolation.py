"""`isolate`. tests/providers/test_isolation_walk.py tries every route of every profile."""

import asyncio
import gzip
import io
import json

import anthropic
import httpx
import openai
import pytest
from google import genai
from hypothesis import given
from hypothesis import strategies as st

from gateway import CostGuardMiddleware
from gateway.admin import actions
from gateway.ledger.resources import EVERYONE
from gateway.pricing.member_scanner import MemberScanner
from tests.support.rig import SECRET, reason
from tests.support.teams import policy, start_cloud

pytestmark = pytest.mark.anyio

ISOLATED = policy(provider="isolate: true")
NOT_FOUND = (404, "not_found")
VIDEO = "/v1/video/generate"


def of(provider, settings=""):
    own = f"base_url: ${provider}, secret: $secret, isolate: true, {settings}"
    teams = "teams: {a: {keys: [key-a]}, b: {keys: [key-b]}}"
    return f"providers: {{first: {{profile: generic, base_url: ${provider}}}, {provider}: {{{own}}}}}\n{teams}"


@pytest.fixture
async def gateway(rig):
    rig.box = await rig.sandbox(balance=1_000_000)
    return await rig.gateway(ISOLATED)


async def agent_of(gateway, key, **fields):
    return (await gateway.generate(key, **fields)).raise_for_status().json()["agent_id"]


async def created_elsewhere(rig, gateway):
    reply = await gateway.client.post(
        f"{rig.urls['bithuman']}/v1/agent/generate", json={"model": "essence-1"}, headers={"api-secret": SECRET}
    )
    return reply.json()["agent_id"]


@pytest.mark.both_stores
async def test_another_teams_agent_is_as_absent_as_a_made_up_one_on_every_replica(rig, gateway):
    agent, other = await agent_of(gateway, "key-a"), await rig.gateway(None)
    assert (await other.get(f"/v1/agent/{agent}", "key-a")).status_code == 200
    theirs, made_up = [await other.get(f"/v1/agent/{id}", "key-b") for id in (agent, "A404")]
    assert (reason(theirs), theirs.json()["error"]["code"]) == (NOT_FOUND, "NOT_FOUND")
    assert theirs.text.replace(agent, "A404") == made_up.text


async def test_no_spelling_of_a_request_hides_an_id(rig, gateway):
    theirs, own = await agent_of(gateway, "key-a"), await agent_of(gateway, "key-b")
    calls = rig.box.count("POST", VIDEO)
    form, as_json = "application/x-www-form-urlencoded", "application/json"
    plain = f'{{"agent_code": "{theirs}"}}'
    for path, kind, body, status in [
        (f"{VIDEO}?agent_code={theirs}", as_json, f'{{"agent_code": "{own}"}}', 404),
        (f"{VIDEO}?x=1;AGENT_CODE[]={theirs}", as_json, "{}", 404),
        (VIDEO, as_json, f'{{"agent_code": "{own}", "agent_code": "{theirs}"}}', 404),
        (VIDEO, as_json, f'{{"Agent\\u005fcode": ["{theirs}"]}}', 404),
        (VIDEO, as_json, f'{{"pad": "{"x" * 2_000_000}", "input": [{{"agent_id": "{theirs}"}}]}}', 404),
        (VIDEO, as_json, f'{{"agent_code": " {own}"}}', 404),
        (VIDEO, as_json, f'{{"agent_code": "{" " * 9000}{theirs}"}}', 400),
        (VIDEO, as_json, f"{{agent_code: '{theirs}'}}", 400),
        (VIDEO, as_json, f'{{"a": 1 "agent_code": "{theirs}"}}', 400),
        (VIDEO, "text/plain", "\ufeff \n" + plain, 404),
        (VIDEO, "text/plain", plain.encode("utf-16"), 400),
        (VIDEO, form, plain, 404),
        (VIDEO, form, f"agent%5Fcode={theirs}", 404),
        (
            VIDEO,
            "multipart/form-data; boundary=b",
            f'--b\r\ncontent-disposition: form-data; name="agent_code"\r\n\r\n{theirs}\r\n--b--\r\n',
            404,
        ),
        (f"/v1/agent/{own}/../{theirs}/speak", as_json, "{}", 404),
        (f"/v1/agent/{own}%2F..%2F{theirs}/speak", as_json, "{}", 404),
        (f"/bithuman/V1/Agent/{theirs};x/speak", as_json, "{}", 404),
    ]:
        reply = await gateway.client.post(path, content=body, headers={"api-secret": "key-b", "content-type": kind})
        assert reason(reply) == (status, "not_found" if status == 404 else "bad_request"), (path, body[:80])
    headers = {"api-secret": "key-b", "content-encoding": "gzip"}
    assert reason(await gateway.client.post(VIDEO, content=gzip.compress(plain.encode()), headers=headers))[0] == 400
    assert rig.box.count("POST", VIDEO) == calls


@pytest.mark.both_stores
async def test_a_caller_may_choose_only_an_id_that_is_free_or_its_own(rig, gateway):
    unowned = await created_elsewhere(rig, gateway)
    assert reason(await gateway.generate("key-a", agent_id=unowned)) == NOT_FOUND
    racing = await asyncio.gather(*(gateway.generate(key, agent_id="mine") for key in ("key-a", "key-b")))
    assert sorted(reply.status_code for reply in racing) == [200, 404]
    winner, loser = ("key-a", "key-b") if racing[0].is_success else ("key-b", "key-a")
    assert await agent_of(gateway, winner, agent_id="mine") == "mine"
    assert reason(await gateway.generate(loser, agent_id="MINE")) == NOT_FOUND


async def test_a_list_is_paged_and_counted_as_if_the_team_were_alone(rig):
    await rig.sandbox(balance=1_000_000)
    gateway = await rig.gateway(ISOLATED)
    agents = {"key-a": set(), "key-b": set()}
    for number in range(130):
        agents[key := "key-b" if number % 26 else "key-a"].add(await agent_of(gateway, key))
    pages = [(await gateway.get(f"/v1/agents?limit=2&offset={offset}", "key-a")).json() for offset in (0, 2, 4, 6)]
    assert {item["code"] for page in pages for item in page["data"]} == agents["key-a"]
    assert [page["pagination"] for page in pages] == [
        {"limit": 2, "offset": offset, "total": 5, "has_more": offset < 4} for offset in (0, 2, 4, 6)
    ]
    assert (await gateway.get("/v1/agents", "key-b")).json()["pagination"]["total"] == 125
    assert reason(await gateway.get("/v1/agents?limit=x", "key-a")) == (400, "bad_request")


async def test_account_wide_routes_unlisted_reads_and_other_teams_sessions(gateway):
    for path in ("/v1/usage", "/v1/webhooks", "/v1/knowledge/files", "/v1/something-new"):
        assert reason(await gateway.get(path, "key-a")) == (403, "denied")
    agent = await agent_of(gateway, "key-a", agent_id="A1")
    assert reason(await start_cloud(gateway, "key-b")) == NOT_FOUND
    session = (await start_cloud(gateway, "key-a")).json()["session_id"]
    assert (agent, reason(await gateway.post(f"/v1/runtime-sessions/{session}/end", "key-b"))) == ("A1", NOT_FOUND)


@pytest.mark.both_stores
async def test_assign_hands_over_what_existed_and_a_rename_keeps_it(rig, gateway):
    agent = await created_elsewhere(rig, gateway)

    async def seen_after(team):
        await gateway.run(actions.assign, "op", None, "agent", [agent], team)
        await rig.clock.advance(2)
        return [key for key in ("key-a", "key-b") if (await gateway.get(f"/v1/agent/{agent}", key)).is_success]

    assert [await seen_after(team) for team in (None, "a", EVERYONE, "b")] == [
        [],
        ["key-a"],
        ["key-a", "key-b"],
        ["key-b"],
    ]
    await rig.edit(gateway, ISOLATED.replace("b: {keys", "c: {was: b, keys"))
    assert [item["code"] for item in (await gateway.get("/v1/agents", "key-b")).json()["data"]] == [agent]
    with pytest.raises(LookupError, match="bithuman has agent, video, file"):
        await gateway.run(actions.assign, "op", None, "robot", [agent], "a")


async def test_without_isolate_nothing_changes(rig):
    await rig.sandbox()
    gateway = await rig.gateway(policy())
    agent = await agent_of(gateway, "key-a")
    assert [(await gateway.get(path, "key-b")).status_code for path in (f"/v1/agent/{agent}", "/v1/usage")] == [
        200,
        200,
    ]


async def test_a_streamed_response_is_its_teams_from_its_first_event(rig):
    finish = asyncio.Event()

    async def provider(scope, receive, send):
        streams = scope["path"] == "/v1/responses"
        kind = b"text/event-stream" if streams else b"application/json"
        await send({"type": "http.response.start", "status": 200, "headers": [(b"content-type", kind)]})
        if streams:
            for piece in (b'data: {"type": "response.created", "resp', b'onse": {"id": "resp_1"}}\n\n'):
                await send({"type": "http.response.body", "body": piece, "more_body": True})
            await finish.wait()
        await send({"type": "http.response.body", "body": b"" if streams else b"{}"})

    await rig.serve(provider, "openai", lifespan="off")
    gateway = await rig.gateway(of("openai"))
    a, b = ({"authorization": f"Bearer key-{team}"} for team in "ab")
    body = {"model": "gpt-4o", "input": "Hi", "stream": True}
    async with gateway.client.stream("POST", "/openai/v1/responses", json=body, headers=a) as stream:
        assert "resp_1" in await anext(lines := stream.aiter_lines())
        cancels = [await gateway.client.post("/openai/v1/responses/resp_1/cancel", headers=own) for own in (a, b)]
        finish.set()
        assert [line async for line in lines] == [""]
    assert [reply.status_code for reply in cancels] == [200, 404]


async def test_the_openai_client_pages_through_its_own_files(rig):
    await rig.sandbox("openai")
    gateway = await rig.gateway(of("openai"))
    async with (
        openai.AsyncOpenAI(base_url=f"{gateway.url}/openai/v1", api_key="key-a") as a,
        openai.AsyncOpenAI(base_url=f"{gateway.url}/openai/v1", api_key="key-b") as b,
    ):
        files = [await own.files.create(file=("f.txt", b"x"), purpose="user_data") for own in (a, b, a, b, a)]
        assert {file.id async for file in a.files.list(limit=1)} == {file.id for file in files[::2]}
        with pytest.raises(openai.NotFoundError):
            await a.files.list(after=files[1].id)


async def test_deleting_while_paging_misses_nothing_and_a_callers_own_data_names_nothing(rig):
    await rig.sandbox("anthropic")
    gateway = await rig.gateway(of("anthropic"))
    async with anthropic.AsyncAnthropic(base_url=f"{gateway.url}/anthropic", api_key="key-a") as client:
        files = {(await client.files.upload(file=("f.txt", b"x"))).id for _ in range(5)}
        assert {(await client.files.delete(file.id)).id async for file in client.files.list(limit=2)} == files
        used = {"type": "tool_use", "id": "t1", "name": "open", "input": {"file_id": "file_7a"}}
        messages = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": [used]}]
        assert await client.messages.create(model="claude-sonnet-4-6", max_tokens=5, messages=messages)


async def test_a_file_may_be_sent_in_a_field_that_could_name_one(gateway):
    data = {"agent_code": await agent_of(gateway, "key-a"), "model": "essence-2"}
    for size in (10, 100_000):
        reply = await gateway.client.post(
            VIDEO, data=data, files={"audio": bytes(size)}, headers={"api-secret": "key-a"}
        )
        assert reply.status_code == 200


def test_resources_that_would_guard_nothing_are_pointed_out(load, faults):
    text = """
        providers:
          acme:
            profile: generic
            isolate: true
            operations: {read: {route: "GET /things/{id}"}}
            resources: {thing: {%s}}
    """
    assert "is no path" in faults(text % 'fields: "items[].id"')
    assert "is no path" in faults(text % 'create: {route: POST /things, id: "data[0].id"}')
    assert "no kind's `routes` cover it" in load(text % 'routes: "/thing/{id}"').warnings[-1]
    assert load(text % "fields: items.*.id").providers["acme"].resources["thing"].fields[0].name == "items.id"


async def test_the_gemini_client_uploads_and_lists_through_the_gateway(rig):
    await rig.sandbox("gemini")
    gateway = await rig.gateway(of("gemini"))

    def use():
        options = {"base_url": f"{gateway.url}/gemini"}
        with (
            genai.Client(api_key="key-a", http_options=options) as a,
            genai.Client(api_key="key-b", http_options=options) as b,
        ):
            files = [own.files.upload(file=io.BytesIO(b"{'x"), config={"mime_type": "text/plain"}) for own in (a, b, a)]
            assert {file.name for file in a.files.list(config={"page_size": 1})} == {files[0].name, files[2].name}
            with pytest.raises(genai.errors.ClientError, match="404 NOT_FOUND"):
                b.models.generate_content(model="gemini-2.5-flash", contents=[files[0]])

    await asyncio.to_thread(use)
    start = {"x-goog-api-key": "key-a", "x-goog-upload-command": "start"}
    address = (await gateway.client.post("/gemini/upload/v1beta/files", json={}, headers=start)).headers[
        "x-goog-upload-url"
    ]
    assert reason(await gateway.client.get(f"/gemini/v1beta/files?key={address.rpartition('=')[2]}")) == (
        401,
        "bad_key",
    )


async def test_yaml_alone_isolates_the_jobs_and_notes_of_ones_own_app(rig):
    notes = []

    async def app(scope, receive, send):
        if scope["type"] == "lifespan":
            return
        if scope["method"] == "POST":
            notes.append({"id": f"n{len(notes)}"})
        body = json.dumps(notes[-1] if scope["method"] == "POST" else notes).encode()
        await send({"type": "http.response.start", "status": 200, "headers": [(b"content-type", b"application/json")]})
        await send({"type": "http.response.body", "body": body})

    rig.write_policy("""
        providers:
          mine:
            profile: generic
            isolate: true
            operations:
              note: {route: POST /notes, cost: 0}
              clip: {route: POST /clips, cost: 1, job: {id: id, poll: "GET /clips/{id}", status: state, done: [ready]}}
            resources:
              note: {create: {route: POST /notes, id: id}, list: {route: GET /notes}}
        teams: {a: {keys: [key-a]}, b: {keys: [key-b]}}
    """)
    guarded = CostGuardMiddleware(app, rig.policy_file, store=rig.store, clock=rig.clock)
    a, b = ({"authorization": f"Bearer key-{team}"} for team in "ab")
    async with httpx.AsyncClient(transport=httpx.ASGITransport(guarded), base_url="http://app") as client:
        for path, own in (("/notes", a), ("/notes", b), ("/clips", a)):
            await client.post(path, headers=own)
        assert (await client.get("/notes", headers=b)).json() == [{"id": "n1"}]
        assert [(await client.get("/clips/n2", headers=own)).status_code for own in (a, b)] == [200, 404]
    await guarded.stop()


NAMES = st.sampled_from(["id", "ID", "a", "", 'i"d'])
DOCUMENTS = st.recursive(
    st.none() | st.integers() | st.text('id":,{\\\xe9 ', max_size=6),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=3),
)


def values_of_id(value, is_id=False):
    if isinstance(value, dict):
        return [None] * is_id + [
            own for name, item in value.items() for own in values_of_id(item, name.lower() == "id")
        ]
    if isinstance(value, list):
        return [own for item in value for own in values_of_id(item, is_id)]
    return [str(value)] * (is_id and value is not None)


@given(st.dictionaries(NAMES, DOCUMENTS), st.integers(1, 9), st.booleans())
def test_the_scanner_finds_what_a_parser_does_however_the_body_is_cut(document, size, escaped):
    found, body = [], json.dumps(document, ensure_ascii=escaped).encode()
    scanner = MemberScanner(frozenset(["**.id"]), lambda _, value: found.append(value))
    for start in range(0, len(body), size):
        scanner.feed(body[start : start + size])
    scanner.feed(b"", last=True)
    assert found == values_of_id(document)
