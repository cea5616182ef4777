import asyncio
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.admin import RESEARCH
from tests.support.processes import ADMIN_TOKEN

pytestmark = pytest.mark.anyio

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.mark.parametrize("store", ["postgresql"], indirect=True)  # It refuses more kinds of text than SQLite does.
async def test_schemathesis_finds_no_500_and_no_reply_that_departs_from_the_description(admin_port, rig, tmp_path):
    await admin_port.open("budgets: [{limit: 9000, per: 5h, each: user, where: {model: 'e*'}, mode: shadow}]")
    await admin_port.post("keys", team="research", name="ci", budget="5 USD/day", labels={"user": "ada"})
    await admin_port.post("tokens", name="ada", role="lead", team="support")
    await admin_port.start_session()
    ids = [await admin_port.leave_uncertain()]
    for _ in range(4):
        ids.append(
            (await admin_port.gateway.generate(RESEARCH, {"x-creditgate-labels": "user=ada"})).headers[
                "x-creditgate-id"
            ]
        )
    await rig.clock.advance(2)
    # Without real names, nearly every reply would be a 404.
    (tmp_path / "schemathesis.toml").write_text(f"""
        [dictionaries]
        teams = {{values = ["research", "support"]}}
        ids = {{values = {[ids[0], ids[1], ids[-1], "ci", "ada"]}}}
        [parameters]
        "path.id" = {{dictionary = "ids", probability = 0.7}}
        "body.team" = {{dictionary = "teams", probability = 0.7}}
    """)
    command = [
        Path(sys.executable).with_name("schemathesis"), "run", f"{admin_port.admin.base_url}/api/openapi.json",
        "--header", f"authorization: Bearer {ADMIN_TOKEN}", "--checks", CHECKS, "--phases", "coverage,fuzzing",
        "--max-examples", "12", "--seed", "1", "--generation-database", "none", "--no-color",
    ]  # fmt: skip
    result = await asyncio.to_thread(subprocess.run, command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-2000:]
    assert "Tested: 22" in result.stdout
