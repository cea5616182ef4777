import csv

import pytest

from gateway.admin import key_actions
from tests.support.admin import RESEARCH, SUPPORT

pytestmark = [pytest.mark.anyio, pytest.mark.both_stores]


@pytest.fixture
async def port(admin_port, rig):
    await admin_port.open()
    _, key = await admin_port.gateway.run(key_actions.create_key, "op", "support", "ci", None, [])
    for who, labels, model in (
        (RESEARCH, "user=ada,feature=search", "essence-1"),
        (SUPPORT, "user=ada,day=monday", "essence-2"),
        (key, "user=%3Dcmd()%1B", "essence-1"),
    ):
        await admin_port.gateway.generate(who, {"x-creditgate-labels": labels}, model=model)
    await rig.clock.advance(2)  # The last call is then the only one that is not in the sums yet.
    await admin_port.gateway.generate(SUPPORT)
    return admin_port


async def rows(port, query, *columns):
    return [tuple(row[name] for name in columns) for row in (await port.get(f"report?{query}"))["rows"]]


async def test_reports_by_labels_with_filters(port):
    assert await rows(port, "by=user", "user", "spent") == [("", 250), ("=cmd()\x1b", 250), ("ada", 750)]
    assert await rows(port, "by=month,model", "month", "model", "calls") == [
        ("2026-12", "essence-1", 3), ("2026-12", "essence-2", 1)
    ]  # fmt: skip
    assert await rows(port, "by=provider", "provider", "spent", "usd") == [("bithuman", 1250, 12.5)]
    assert await rows(port, "by=team&where=user=a*", "team", "spent") == [("research", 250), ("support", 500)]
    assert await rows(port, "by=model&where=user=ada&where=team=support", "model") == [("essence-2",)]
    assert await rows(port, "by=team&where=user=,team=support", "calls") == [(1,)]
    assert await rows(port, "by=key&where=key=ci", "key_name", "spent") == [("ci", 250)]
    assert await rows(port, "by=label:day", "label:day", "calls") == [("", 3), ("monday", 1)]


async def test_callers_text_is_inert_in_csv_and_absent_from_metrics(port):
    text = (await port.admin.get("/api/report?by=user&format=csv")).text
    assert [row["user"] for row in csv.DictReader(text.splitlines())] == ["", "'=cmd()\\x1b", "ada"]
    assert "ada" not in (await port.admin.get("/metrics")).text


async def test_a_bad_report_says_why(port):
    causes = {
        "by=teem": "did you mean `team`",
        "by=A'B": "not a label's name",
        "where=ada": "NAME=VALUE",
        "by=usd": "label:usd",
    }
    for query, cause in causes.items():
        reply = await port.admin.get(f"/api/report?{query}")
        assert (reply.status_code, cause in reply.json()["error"]) == (400, True)
