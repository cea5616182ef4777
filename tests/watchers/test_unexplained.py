"""The gateway notices when a balance falls by more than it charged, and only then."""

import pytest
from structlog.testing import capture_logs

from gateway.admin import actions, overview
from gateway.ledger.records import Notice
from gateway.ledger.transaction import Transaction
from tests.providers.support import chat, policy
from tests.support.admin import RESEARCH, SUPPORT

pytestmark = pytest.mark.anyio


async def unexplained(admin_port):
    [account] = (await admin_port.get("overview"))["accounts"]
    return account["unexplained"]


def alerts(rig):
    return [notice.details for notice in rig.look(Transaction.scan, Notice) if notice.event == "unexplained_spend"]


async def pass_hours(rig, hours):
    for _ in range(hours):
        await rig.clock.jump_to(rig.clock.now() + 3600)


@pytest.mark.both_stores
async def test_spend_from_outside_shows_everywhere_alerts_once_a_day_and_ages_out(admin_port, rig):
    await admin_port.open()
    await admin_port.spend(RESEARCH, 4)
    admin_port.box.render_file(50 * 60)  # 100 credits, which is no more than a tenth
    await rig.clock.advance(70)
    assert (await unexplained(admin_port), alerts(rig)) == (100, [])
    with capture_logs() as logs:
        for _ in range(2):
            admin_port.box.render_file(60 * 60)
            await rig.clock.jump_to(rig.clock.now() + 310)
    assert alerts(rig) == [{"account": "bithuman/u-1", "unexplained": "220", "charged": "1000", "unit": "credits"}]
    assert [line["account"] for line in logs if line["event"] == "unexplained spend"] == ["bithuman/u-1"]
    metrics = (await admin_port.admin.get("/metrics")).text
    assert 'creditgate_unexplained{account="bithuman/u-1",unit="credits"} 340.0' in metrics
    await pass_hours(rig, 26)
    assert await unexplained(admin_port) == 0


@pytest.mark.parametrize("lag", [0, 4, 40])  # The last is far more than `balance.lag` allows for.
async def test_lag_top_ups_refunds_and_running_sessions_explain_themselves(admin_port, rig, lag):
    await admin_port.open()
    admin_port.box.configure(lag=lag, job_outcome="failed")
    await admin_port.start_session()
    for turn in range(12):
        await admin_port.spend(SUPPORT, 1 + turn % 3)
        if turn % 4 == 0:
            admin_port.box.top_up(300)
        for _ in range(3):
            await rig.clock.advance(7)
            assert await unexplained(admin_port) == 0 or lag > 5
    await rig.clock.advance(130)
    assert (await unexplained(admin_port), alerts(rig)) == (0, [])


async def test_what_was_charged_just_before_a_day_ago_is_not_taken_for_a_fall(admin_port, rig):
    await admin_port.open()
    admin_port.box.configure(lag=4)
    doubt = await admin_port.leave_uncertain()
    for _ in range(27):
        await admin_port.spend(SUPPORT, 1)
        await rig.clock.advance(1)
        await rig.clock.jump_to(rig.clock.now() + 3600)
        assert await unexplained(admin_port) == 0
    await admin_port.gateway.run(actions.resolve, "test", doubt, False)
    await pass_hours(rig, 1)
    assert (await unexplained(admin_port), alerts(rig)) == (0, [])


async def test_a_correction_explains_a_fall(admin_port, rig):
    await admin_port.open()
    id = (await admin_port.gateway.generate(RESEARCH)).headers["x-creditgate-id"]
    admin_port.box.render_file(50 * 60)
    await rig.clock.advance(70)
    assert await unexplained(admin_port) == 100
    await admin_port.post("resolve", id=id, outcome="charged", cost="350")
    assert await unexplained(admin_port) == 0


async def test_a_pooled_balance_is_not_compared(admin_port):
    await admin_port.open()
    admin_port.box.configure(enterprise=True)
    await admin_port.spend(RESEARCH, 1)
    assert await unexplained(admin_port) is None


@pytest.mark.parametrize(
    ("provider", "change"),
    [("faces", {"frozen": True}), ("apertis", {"key_limit": 1}), ("apertis", {"monthly_limit": 1})],
)
async def test_a_freeze_or_a_lower_limit_is_no_fall(rig, provider, change):
    box = await rig.sandbox(provider)
    gateway = await rig.gateway(policy(provider))
    await chat(gateway)
    box.configure(**change)
    await rig.clock.advance(70)
    assert [account["unexplained"] for account in rig.look(overview.overview)["accounts"]] == [0]
