"""Forms like the plugin's, at sizes and in states that the plugin's own tests do not reach."""

import base64
import json
import random

import pytest
from starlette.requests import Request

from tests.providers.support import BEARER, Scripted, cost, policy, scripted
from tests.support.rig import SECRET, reason

pytestmark = pytest.mark.anyio

START = "/v1/runtime-tokens/request"
FORM = {"livekit_url": "ws://127.0.0.1:9", "livekit_token": "t" * 5000, "room_name": "café & co", "model": "expression"}


@pytest.fixture
async def opened(rig):
    received = []

    async def provider(scope, receive, send):
        request = Request(scope, receive)
        received.append((request.headers["api-secret"], json.loads(await request.body())))
        await Scripted('{"session_id": "s1"}')(scope, receive, send)

    await scripted(rig, "bithuman", provider)
    return received, await rig.gateway(policy("bithuman"))


async def test_a_form_becomes_json(opened):
    received, gateway = opened
    form = FORM | {"avatar_id": "A1", "async_mode": "true"}
    assert cost(await gateway.client.post(START, data=form, headers=BEARER)) == 4
    assert received == [(SECRET, FORM | {"mode": "gpu", "agent_id": "A1"})]


async def test_a_large_photo_arrives_whole(opened):
    received, gateway = opened
    photo = random.Random(0).randbytes(3_000_000)
    assert cost(await gateway.client.post(START, data=FORM, files={"avatar_image": photo}, headers=BEARER)) == 4
    assert received == [(SECRET, FORM | {"mode": "gpu", "image": base64.b64encode(photo).decode()})]


async def test_a_photo_that_is_too_large_is_refused(opened):
    received, gateway = opened
    reply = await gateway.client.post(START, data=FORM, files={"avatar_image": bytes(11_000_000)}, headers=BEARER)
    assert (reason(reply), received) == ((413, "too_large"), [])


@pytest.mark.parametrize(
    ("boundary", "body"),
    [
        ("", b"anything"),
        ("; boundary=b", b"anything"),
        ("; boundary=b", b'--b\r\nContent-Disposition: form-data; name="livekit_url"\r\n\r\ncut short'),
        ("; boundary=b", b"--b\r\nContent-Type: text/plain\r\n\r\nno name\r\n--b--\r\n"),
    ],
)
async def test_a_malformed_form_is_refused(opened, boundary, body):
    received, gateway = opened
    headers = BEARER | {"content-type": f"multipart/form-data{boundary}"}
    reply = await gateway.client.post(START, content=body, headers=headers)
    assert (reason(reply), received) == ((400, "bad_request"), [])
