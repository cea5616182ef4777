import re
from pathlib import Path

import pytest

from gateway.refusal import STATUS
from tests.support.rig import reason

pytestmark = pytest.mark.anyio

NO_KEY = {"authorization": ""}


async def test_health_and_ready_need_no_key_and_the_rest_do(start, wire):
    client = (await start()).client
    assert (await client.get("/_gateway/health", headers=NO_KEY)).json() == {"status": "ok"}
    assert (await client.get("/api/_gateway/ready", headers=NO_KEY)).json() == {"status": "ready", "ledger": "ok"}
    assert reason(await client.get("/_gateway/budget", headers=NO_KEY)) == (401, "bad_key")
    assert reason(await client.post("/_gateway/quote", headers=NO_KEY)) == (401, "bad_key")
    for method, path in (("GET", "/_gateway"), ("GET", "/_gateway/other"), ("POST", "/_gateway/health")):
        assert (await client.request(method, path)).status_code == 404
    assert wire.requests == []


async def test_a_question_that_cannot_be_read_is_refused(start):
    client = (await start()).client
    for question in (b"", b"[]", b"\xff", b'{"operation": 5}', b'{"body": %s}' % (b"[" * 100_000)):
        assert reason(await client.post("/_gateway/quote", content=question)) == (400, "bad_request")
    assert reason(await client.post("/_gateway/quote", content=bytes(2_000_001))) == (413, "too_large")


def test_the_docs_list_every_reason_with_its_status():
    page = (Path(__file__).parents[2] / "docs/reference/errors.md").read_text()
    assert {name: int(status) for status, name in re.findall(r"^\| (\d{3}) \| `(\w+)` \|", page, re.M)} == STATUS
