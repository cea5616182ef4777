import asyncio
import json
import re
from functools import partial
from pathlib import Path

import pytest
from starlette.requests import Request
from starlette.responses import Response
from structlog.testing import capture_logs

from gateway.ledger.notices import notify
from tests.support.admin import RESEARCH, SUPPORT
from tests.support.rig import until

pytestmark = pytest.mark.anyio

MANUAL = Path(__file__).parents[2] / "docs/reference/monitoring.md"
WEBHOOK = "alerts: {webhook: {url: $inbox/private-hook, secret: signing-secret}}"
BOTH = "alerts: {webhook: {url: $inbox/private-hook, secret: signing-secret}, slack: $inbox/private-slack}"


class Inbox:
    def __init__(self):
        self.received = []
        self.failing = ""  # a path
        self.open = True

    async def __call__(self, scope, receive, send):
        request = Request(scope, receive)
        self.received.append((scope["path"], request.headers, await request.body()))
        await until(lambda: self.open)
        await Response(status_code=500 if scope["path"] == self.failing else 200)(scope, receive, send)

    def at(self, wanted):
        return [json.loads(body) for path, _, body in self.received if path == wanted]

    @property
    def events(self):
        return [alert["event"] for alert in self.at("/private-hook")]


@pytest.fixture
async def inbox(rig):
    inbox = Inbox()
    await rig.serve(inbox, "inbox", lifespan="off")
    return inbox


@pytest.mark.both_stores
async def test_each_alert_fires_once_a_window_across_replicas_and_a_restart(admin_port, rig, inbox):
    await admin_port.open(WEBHOOK, balance=1500)
    second, _ = await admin_port.replica()
    await admin_port.spend(RESEARCH, 3)
    await rig.clock.advance(2)
    assert inbox.events == []
    await admin_port.post("stop", id=await admin_port.start_session())
    await admin_port.spend(RESEARCH, 2)
    await rig.clock.advance(3)
    assert sorted(inbox.events) == ["budget_100", "budget_80", "low_balance", "session_stopped"]

    for gateway in (admin_port.gateway, second):
        await gateway.stop()
    admin_port.gateway, _ = await admin_port.replica()
    await rig.clock.jump_to(rig.clock.time + 3600)
    assert await admin_port.spend(RESEARCH, 1) == [402]
    await rig.clock.advance(3)
    assert len(inbox.events) == 4

    admin_port.box.top_up(10_000)
    await rig.clock.jump_to(rig.clock.time + 86400)
    await admin_port.spend(RESEARCH, 4)
    await rig.clock.advance(2)
    assert sorted(inbox.events[4:]) == ["budget_100", "budget_80"]


async def test_80_percent_comes_before_100_and_the_manuals_code_verifies_its_signature(admin_port, rig, inbox):
    await admin_port.open(WEBHOOK)
    await admin_port.post("grant", team="research", amount=250)
    await admin_port.spend(RESEARCH, 4)
    await rig.clock.advance(1)
    [(_, headers, body)] = inbox.received
    manual = {}
    exec(re.search(r"```python(.*?)```", MANUAL.read_text(), re.DOTALL)[1], manual)
    is_genuine = partial(manual["is_genuine"], b"signing-secret", headers["x-creditgate-signature"])
    assert is_genuine(body, rig.clock.time)
    assert not is_genuine(body + b" ", rig.clock.time)
    assert inbox.events == ["budget_80"]
    assert json.loads(body)["details"] == {
        "scope": "team:research",
        "spent": "1000",
        "limit": "1250",
        "unit": "credits",
    }


async def test_only_the_failed_channel_is_retried_and_no_secret_is_logged(admin_port, rig, inbox):
    await admin_port.open(BOTH)
    inbox.failing = "/private-hook"
    await admin_port.gateway.run(notify, "test", "", "<!channel> & <https://a.invalid|b>")
    with capture_logs() as logs:
        await rig.clock.advance(7)  # tried after 1, 2 and 4 seconds
        inbox.failing = ""
        await rig.clock.advance(20)
    assert len(inbox.events) == 4
    assert len({alert["id"] for alert in inbox.at("/private-hook")}) == 1
    assert inbox.at("/private-slack") == [
        {"text": "&lt;!channel&gt; &amp; &lt;https://a.invalid|b&gt;", "mrkdwn": False}
    ]
    assert [line["cause"] for line in logs] == ["status 500"] * 3
    assert not [secret for secret in ("private-", "signing-secret", rig.urls["inbox"]) if secret in str(logs)]


async def test_a_receiver_that_hangs_delays_no_call(admin_port, rig, inbox):
    await admin_port.open(WEBHOOK)
    await admin_port.spend(RESEARCH, 4)
    await rig.clock.settle()
    inbox.open = False
    sending = rig.clock.advance(1)

    async def call_meanwhile():
        await until(lambda: inbox.received)
        assert await admin_port.spend(SUPPORT, 1) == [200]
        inbox.open = True

    await asyncio.gather(sending, call_meanwhile())
    await rig.clock.advance(5)
    assert len(inbox.events) == 2  # neither timed out and was sent again


@pytest.mark.parametrize(("quiet_hours", "calls", "alerts"), [(2, 6, 1), (2, 4, 0), (0, 6, 0)])
async def test_a_burst_is_reported_once_given_enough_calls_and_history(
    admin_port, rig, inbox, quiet_hours, calls, alerts
):
    await admin_port.open(WEBHOOK)
    await admin_port.replica()
    await admin_port.spend(SUPPORT, 1)
    await rig.clock.jump_to(rig.clock.time + quiet_hours * 3600 + 3480)  # so that the burst spans the turn of an hour
    await admin_port.spend(SUPPORT, calls)
    for _ in range(8):
        await rig.clock.jump_to(rig.clock.time + 30)
    assert inbox.events == ["burn_rate"] * alerts


async def test_steady_spend_is_no_burst(admin_port, rig, inbox):
    await admin_port.open(WEBHOOK)
    for _ in range(4):
        await rig.clock.jump_to(rig.clock.time + 1800)
        await admin_port.spend(SUPPORT, 5)
    for _ in range(2):
        await rig.clock.jump_to(rig.clock.time + 30)
    assert inbox.events == []
