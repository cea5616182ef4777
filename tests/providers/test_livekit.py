"""The real plugin, with only LiveKit's room and job replaced."""

import base64
import io
from unittest.mock import Mock

import pytest

from tests.providers.support import KEY, figures, policy
from tests.support.rig import SECRET

pytestmark = [pytest.mark.anyio, pytest.mark.livekit]

START = "/v1/runtime-tokens/request"
LIVEKIT = {"livekit_url": "ws://127.0.0.1:9", "livekit_api_key": "key", "livekit_api_secret": "s" * 32}


@pytest.fixture
def start(monkeypatch):
    plugin = pytest.importorskip("livekit.plugins.bithuman.avatar", reason="run `make test-livekit`")
    from aiohttp import ClientSession
    from livekit.agents import APIConnectOptions

    monkeypatch.setattr(plugin, "get_job_context", lambda: Mock(local_participant_identity="agent"))
    monkeypatch.setattr(plugin, "DataStreamAudioOutput", Mock())
    monkeypatch.delenv("BITHUMAN_API_TOKEN", raising=False)
    room = Mock(isconnected=lambda: False)
    room.name = "lobby"

    async def start(url, secret, *, as_to_bithuman=False, **options):
        twice = APIConnectOptions(max_retry=2, retry_interval=0)
        avatar = plugin.AvatarSession(api_url=url + START, api_secret=secret, conn_options=twice, **options)
        if as_to_bithuman:
            avatar._is_default_api_url = lambda: True
        async with ClientSession() as http:
            monkeypatch.setattr(plugin.utils.http_context, "http_session", lambda: http)
            await avatar.start(Mock(), room, **LIVEKIT)

    return start


def photo():
    from PIL import Image

    return Image.radial_gradient("L").convert("RGB")


def encoded_photo():
    photo().save(file := io.BytesIO(), "PNG")
    return base64.b64encode(file.getvalue()).decode()


def starts(box):
    return [call for call in box.calls if call.path == START]


@pytest.mark.parametrize(
    ("model", "source", "rate"),
    [
        ("essence", lambda: {"avatar_id": "A1"}, 2),
        ("essence-2", lambda: {"avatar_id": "A1"}, 4),
        ("expression", lambda: {"avatar_id": "A1"}, 4),
        ("expression-2", lambda: {"avatar_id": "A1"}, 4),
        ("expression", lambda: {"avatar_image": photo()}, 4),
        ("expression", lambda: {"avatar_image": encoded_photo()}, 4),
        ("expression", lambda: {"avatar_image": "http://127.0.0.1:9/a.jpg?b=c&d"}, 4),
    ],
)
@pytest.mark.parametrize("secret", [KEY, SECRET], ids=["gateway key", "own secret"])
async def test_bithuman_gets_what_the_plugin_would_have_sent_it(rig, start, model, source, rate, secret):
    box = await rig.sandbox()
    gateway = await rig.gateway(policy("bithuman") if secret == KEY else "providers: {bithuman: {base_url: $bithuman}}")
    await start(gateway.url, secret, model=model, **source())
    await start(rig.urls["bithuman"], SECRET, model=model, as_to_bithuman=True, **source())
    through, direct = starts(box)
    assert through.json.pop("livekit_token").count(".") == direct.json.pop("livekit_token").count(".") == 2
    assert through.json == direct.json
    assert (through.status, through.headers["api-secret"], through.headers.get("authorization")) == (200, SECRET, None)
    if secret == KEY:
        assert await figures(gateway) == (0, rate)


@pytest.mark.parametrize("model", ["essence-2", "expression-2"])
async def test_a_scoped_token_starts_a_session_on_its_teams_budget(rig, start, model):
    box = await rig.sandbox()
    gateway = await rig.gateway(policy("bithuman"))
    mint = {"agent_code": "A1", "scope": "livekit-cloud", "room_name": "lobby", "livekit_url": LIVEKIT["livekit_url"]}
    token = (await gateway.post("/v1/runtime-tokens/mint", KEY, **mint)).json()["scoped_token"]
    await start(gateway.url, token, model=model, avatar_id="A1")
    assert starts(box)[0].headers["api-secret"] == token
    await rig.clock.advance(30)
    box.empty_room("lobby")
    await rig.clock.advance(20)
    assert await figures(gateway) == (box.billed, 0) == (2, 0)


@pytest.mark.parametrize("model", ["essence", "expression"])
async def test_with_no_budget_the_plugin_fails_and_nothing_starts(rig, start, model):
    from livekit.agents import APIConnectionError

    box = await rig.sandbox()
    gateway = await rig.gateway(policy("bithuman", limit=1))
    with pytest.raises(APIConnectionError):
        await start(gateway.url, KEY, model=model, avatar_id="A1")
    assert not starts(box)
