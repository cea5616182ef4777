import asyncio
import json
import tracemalloc

import httpx
import pytest

from gateway.sandbox import PROVIDERS, create_sandbox
from gateway.sandbox.core import calls
from gateway.sandbox.core.body import JsonReader

pytestmark = pytest.mark.anyio
GENERATE = "/v1/agent/generate"


async def shown(client):
    return (await client.get("/v2/credit-summaries")).json()["data"]["balance"]


async def test_the_balance_route_trails_charges_and_top_ups(stand_in, clock):
    box, client = await stand_in(lag=3)
    await client.post(GENERATE)
    clock.now += 2
    box.top_up(100)
    assert (box.balance, box.billed, await shown(client)) == (850, 250, 1000)
    clock.now += 1
    assert await shown(client) == 750
    clock.now += 2
    assert await shown(client) == 850


async def test_a_new_lag_starts_from_the_truth(stand_in):
    box, client = await stand_in()
    box.configure(balance=500, lag=3)
    assert await shown(client) == 500
    box.configure(balance=0)
    assert (box.balance, await shown(client)) == (0, 500)


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_only_the_listed_secrets_are_accepted(stand_in, provider):
    box, client = await stand_in(provider, secrets=["other"])
    assert (await client.get("/v1/nowhere")).status_code == 401
    box.configure(secrets=["secret"])
    assert (await client.get("/v1/nowhere")).status_code == 404
    assert "secret" not in (await client.get("/_sandbox")).text


@pytest.mark.parametrize("bad", [{"colour": 1}, {"lag": -1}, {"balance": "NaN"}, {"prices": {"clod": 1}}])
def test_a_bad_setting_is_named_and_changes_nothing(bad):
    box = create_sandbox("bithuman")
    with pytest.raises(ValueError, match=next(iter(bad))):
        box.configure(**{"balance": 5} | bad)
    assert box.balance == 1000


async def test_faults_take_their_turns_and_charge_only_when_told(stand_in):
    box, client = await stand_in()
    box.fail(GENERATE, times=2, status=429, retry_after=2)
    box.fail("/v1/agent/*", method="post", status=500, charge=True)
    box.fail(delay=0.001)
    replies = [await client.post(GENERATE) for _ in range(4)]
    assert [reply.status_code for reply in replies] == [call.status for call in box.calls] == [429, 429, 500, 200]
    assert (replies[0].headers["retry-after"], replies[0].json()["error"]["code"]) == ("2", "RATE_LIMITED")
    assert box.billed == 500


@pytest.mark.parametrize(
    ("drop", "billed", "symptom"),
    [
        ("before", 0, "without sending a response"),
        ("after", 250, "without sending a response"),
        ("midway", 250, "complete message body"),
    ],
)
async def test_a_dropped_reply_breaks_the_connection(listening, caplog, drop, billed, symptom):
    box = create_sandbox("bithuman")
    box.fail(drop=drop)
    async with listening(box) as address, httpx.AsyncClient(trust_env=False) as client:
        with pytest.raises(httpx.RemoteProtocolError, match=symptom):
            await client.post(f"http://{address}{GENERATE}", headers={"api-secret": "secret"})
    assert (box.billed, caplog.text) == (billed, "")


async def test_controls_work_over_http(stand_in):
    _, client = await stand_in()
    await client.post("/_sandbox/settings", json={"balance": 200})
    await client.post("/_sandbox/top-up", json={"amount": 50.1})
    await client.post("/_sandbox/faults", json={"status": 503, "times": None, "retry_after": 2})
    assert (await client.post(GENERATE)).headers["retry-after"] == "2"
    await client.delete("/_sandbox/faults")
    await client.post(GENERATE)
    await client.post("/_sandbox/finish-job", json={"id": "A1"})
    state = (await client.get("/_sandbox")).json()
    assert (state["balance"], state["billed"], state["counts"]) == (0.1, 250, {f"POST {GENERATE}": 2})
    assert state["jobs"][0]["state"] == "ready"


@pytest.mark.parametrize(
    ("control", "body", "cause"),
    [
        ("settings", '{"self": 1}', "self"),
        ("settings", "[1]", "JSON object"),
        ("settings", "{", "cannot be read"),
        pytest.param("settings", "[" * 300 + "]" * 300, "nested too deeply", id="deep"),
        ("top-up", "{}", "amount"),
        ("top-up", '{"amount": -1}', "amount"),
        ("faults", '{"status": 200}', "status"),
        ("faults", '{"stats": 500}', "stats"),
        ("faults", '{"delay": 1, "html": true}', "need a status"),
        ("set-idle", '{"id": "sess_9"}', "sess_9"),
        ("start-shared", '{"agent_code": "A1", "rendering_mode": "avatar", "camera": true}', "camera"),
        ("start-self-hosted", '{"model": "expression-1"}', "not offered"),
        ("render-file", '{"seconds": -1}', "seconds"),
        ("finish-job", '{"id": "A9"}', "A9"),
        ("start-embed", '{"token": "made-up"}', "token"),
    ],
)
async def test_bad_control_input_names_its_cause(stand_in, control, body, cause):
    _, client = await stand_in()
    reply = await client.post(f"/_sandbox/{control}", content=body)
    assert reply.status_code == 400
    assert cause in reply.json()["error"]


async def test_counts_outlast_the_log(stand_in, monkeypatch):
    monkeypatch.setattr(calls, "CALLS_KEPT", 3)
    monkeypatch.setattr(calls, "PATHS_COUNTED", 2)
    box, client = await stand_in()
    for number in range(5):
        await client.get(f"/v1/video/{number}")
        await client.post("/v1/tts?x=1", json={"text": "hi"})
    assert (len(box.calls), box.count("POST", "/v1/tts"), box.count("GET", "/v1/video/*")) == (3, 5, 5)
    assert (box.calls[-1].query, box.calls[-1].json) == ("x=1", {"text": "hi"})


@pytest.mark.parametrize(
    ("content_type", "head", "tail"),
    [
        ("application/json", b'{"image": "', b'", "model": "essence-2"}'),
        ("application/x-www-form-urlencoded", b"image=", b"&model=essence-2"),
        (
            "multipart/form-data; boundary=b",
            b'--b\r\nContent-Disposition: form-data; name="image"; filename="model"\r\n\r\n',
            b'\r\n--b\r\nContent-Disposition: form-data; name="model"\r\n\r\nessence-2\r\n--b--\r\n',
        ),
    ],
)
async def test_a_big_upload_is_priced_and_counted_but_not_kept(stand_in, content_type, head, tail):
    box, client = await stand_in()

    async def upload():
        for chunk in (head, *[b"A" * 100_000] * 200, tail):
            yield chunk

    tracemalloc.start()
    await client.post(GENERATE, content=upload(), headers={"content-type": content_type})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (box.billed, box.calls[0].size, box.calls[0].json) == (500, 20_000_000 + len(head + tail), None)
    assert peak < 5_000_000


def test_json_reads_the_same_wherever_it_is_split():
    document = {'a"b': ["\\", '\\"', "é", ""], "n": 1.5}
    reader = JsonReader()
    for byte in json.dumps(document).encode():
        reader.feed(bytes([byte]))
    assert reader.finish() == document


async def test_a_fault_can_have_its_own_code_or_be_a_web_page(stand_in):
    box, client = await stand_in()
    box.fail(status=500, code="UPSTREAM_ERROR")
    box.fail(status=504, html=True, charge=True)
    assert (await client.post(GENERATE)).json()["error"]["code"] == "UPSTREAM_ERROR"
    page = await client.post(GENERATE)
    assert (page.status_code, page.headers["content-type"][:9], box.billed) == (504, "text/html", 250)


async def until_held(box, count):
    for _ in range(1000):
        if box.held == count:
            return
        await asyncio.sleep(0.005)
    pytest.fail(f"{box.held} replies are held, not {count}")


async def test_held_replies_are_billed_at_once_and_sent_on_release(stand_in):
    box, client = await stand_in()
    box.hold(GENERATE)
    replies = [asyncio.create_task(client.post(GENERATE)) for _ in range(3)]
    await until_held(box, 3)
    assert await shown(client) == 250
    await asyncio.to_thread(box.release, 1)
    done, _ = await asyncio.wait(replies, return_when=asyncio.FIRST_COMPLETED)
    assert (len(done), box.held) == (1, 2)
    await client.post("/_sandbox/release")
    assert [reply.status_code for reply in await asyncio.gather(*replies, client.post(GENERATE))] == [200] * 4


async def test_a_caller_that_leaves_is_no_longer_held(listening):
    box = create_sandbox("bithuman")
    box.hold()
    async with listening(box) as address, httpx.AsyncClient(trust_env=False) as client:
        reply = asyncio.create_task(client.post(f"http://{address}{GENERATE}", headers={"api-secret": "secret"}))
        await until_held(box, 1)
        reply.cancel()
        await until_held(box, 0)
    assert (box.billed, box.calls[0].status) == (250, None)
