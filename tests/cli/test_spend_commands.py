import asyncio
import csv
import io
import json
import sys
import time
from decimal import Decimal
from functools import partial

import httpx
import pytest

from gateway.admin.reports import as_csv
from gateway.cli import main, shared
from tests.support.admin import RESEARCH, SUPPORT
from tests.support.rig import GENERATE, SECRET

pytestmark = pytest.mark.anyio


@pytest.fixture
def run(rig, monkeypatch, capsys):
    """A command's output, or its error. It runs in this process, on the rig's clock."""
    monkeypatch.setenv("CREDITGATE_STORE", rig.store)
    monkeypatch.setattr(shared, "transaction", partial(shared.transaction, clock=rig.clock))
    monkeypatch.setattr(shared, "Writer", partial(shared.Writer, clock=rig.clock))

    def run(line):
        capsys.readouterr()
        monkeypatch.setattr(sys, "argv", ["creditgate", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        output = capsys.readouterr().out
        return ended.value.code or (json.loads(output, parse_float=Decimal) if "--json" in line else output)

    return run


def words(output):
    assert " \n" not in output
    return [" ".join(line.split()) for line in output.splitlines()]


async def test_status_rounds_for_people_and_json_is_exact(admin_port, rig, run):
    await admin_port.open()
    assert words(run("status"))[0] == "No balance has been read yet."
    session, doubt = await admin_port.start_session(), await admin_port.leave_uncertain()
    await admin_port.spend(RESEARCH, 4)
    await rig.clock.jump_to(rig.clock.time + 20)
    run("pause research")
    lines = words(run("status"))
    assert "team research 1,000 credits day 1,000 0 0 2026-12-22T00:00:00Z all" in lines
    assert "team support 100 USD month 0.0133 0.04 99.95 2027-01-01T00:00:00Z all" in lines
    assert f"{session} support session.cloud 2026-12-21T10:00:00Z 4 1.33 credits live" in lines
    assert f"{doubt} 2026-12-21T10:00:00Z bithuman research agent.add_model 250 credits" in lines
    assert "Paused: research" in lines
    assert "team_budget agent.generate costs 250 credits" in lines[-2]
    assert run("status --json")["sessions"][0]["spent"] == Decimal("1.333333334")


@pytest.mark.both_stores
async def test_every_report_adds_up_to_the_entries(admin_port, rig, run):
    await admin_port.open("timezone: Asia/Tokyo")
    await admin_port.spend(RESEARCH, 2)
    await admin_port.leave_uncertain()
    await rig.clock.jump_to(rig.clock.time + 6 * 3600)  # past midnight in Tokyo only
    admin_port.box.configure(job_outcome="failed")
    await admin_port.spend(SUPPORT, 1)
    await admin_port.start_session()
    for _ in range(2):
        await rig.clock.jump_to(rig.clock.time + 20)
    entries = rig.look(lambda tx: list(tx.store.entries()))
    total = Decimal(sum(entry.spent for entry in entries)).scaleb(-9)
    assert (total, "refund" in {entry.kind for entry in entries}) == (Decimal("752.666666667"), True)
    for by in ("team", "key", "operation", "day", "day,team,operation"):
        report = run(f"report --by {by} --json")
        assert sum(row["spent"] for row in report["rows"]) == report["totals"][0]["spent"] == total
        sheet = run(f"report --by {by} --csv")
        assert sum(Decimal(row["spent"]) for row in csv.DictReader(io.StringIO(sheet))) == total
        assert (await admin_port.admin.get(f"/api/report?by={by}&format=csv")).text == sheet
    assert [row["team"] for row in run("report --until 2026-12-21 --json")["rows"]] == ["research"]
    assert [row["team"] for row in run("report --since 2026-12-22 --json")["rows"]] == ["support"]
    assert words(run("report"))[-1] == "(total) bithuman credits 5 752.67 7.53"


async def test_sessions_shows_a_callers_text_harmlessly_and_stops_one(admin_port, rig, run):
    await admin_port.open()
    id = await admin_port.start_session("[red]\x1b[2J\nx")
    assert words(run("sessions"))[1].startswith(rf"{id} support session.cloud [red]\x1b[2J\nx ")
    run(f"sessions stop {id}")
    assert run("sessions --json")[0]["state"] == "stopping"
    await rig.clock.advance(1)
    assert (run("sessions"), admin_port.box.sessions[0].live) == ("No session is live.\n", False)


async def test_explain_tells_price_limit_attempts_and_outcome(admin_port, rig, run):
    await admin_port.open()
    admin_port.box.fail(path=GENERATE, status=429)
    passed = await admin_port.gateway.generate(RESEARCH, model="essence-2")
    refused = await admin_port.gateway.generate(RESEARCH, model="expression-2")
    await rig.clock.advance(1)
    story = "\n".join(words(run(f"explain {passed.headers['x-creditgate-id']}")))
    for fact in ("quoted 500", "priced as essence-2", "500 left", "status 200 after 2 attempts", "spent 500"):
        assert fact in story
    story = run(f"explain {refused.headers['x-creditgate-id']} --json")
    assert (story["state"], story["reason"]) == ("refused", "team_budget")


async def test_resolve_and_grant_move_the_budget_once_and_are_recorded(admin_port, rig, run):
    await admin_port.open()
    billed, unbilled = await admin_port.leave_uncertain(), await admin_port.leave_uncertain()
    assert run(f"resolve {billed} --cost 100credits") == f"{billed} is posted.\n"
    assert run(f"resolve {unbilled} --void") == f"{unbilled} is voided.\n"
    assert words(run("grant research 50"))[1].startswith("1,050 credits day 100 0 950")
    for line, cause in {
        f"resolve {billed} --charged": "no uncertain charge",
        f"resolve {unbilled} --void": "void already",
        f"resolve {billed}": "--charged or --void",
        f"resolve {billed} --void --charged": "--charged or --void",
        f"resolve {billed} --cost $5": "charged in credits, not USD",
        "grant research lots": "not an amount",
        "grant support 5": "USD",
        "sessions stop nothing": "no live session",
        "explain nothing": "no call",
        "report --by teem": "team",
        "report --csv --json": "choose one",
        "report --since 2026-02-02 --until 2026-02-01": "after the last",
    }.items():
        assert cause in run(line).partition("creditgate: ")[2], line
    assert await admin_port.gateway.figures(RESEARCH) == (100, 0, 950)
    assert sorted(row["detail"] for row in run("actions --json")) == [
        "50 credits",
        "charged 100 credits",
        "not charged",
    ]


async def test_reconcile_reveals_spend_that_bypassed_the_gateway(admin_port, rig, commands):
    rig.clock.time = time.time() - 60  # the command runs on the real clock
    await admin_port.open()
    await admin_port.spend(RESEARCH, 1)
    async with httpx.AsyncClient(base_url=rig.urls["bithuman"], headers={"api-secret": SECRET}, verify=False) as direct:
        (await direct.post(GENERATE, json={"model": "essence-2"})).raise_for_status()
    result = await asyncio.to_thread(commands.run, "reconcile", "--policy", rig.policy_file)
    assert "billed 500 more than the ledger shows" in result.stdout, result.stderr


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r\n=1", '=a","=b'])
def test_csv_text_is_never_a_formula_and_numbers_stay_numbers(text):
    row = {"team": text, "provider": "p", "unit": "u", "calls": 1, "spent": -2, "usd": Decimal("1E-9")}
    assert list(csv.reader(io.StringIO(as_csv({"columns": [*row], "rows": [row]}))))[1:] == [
        [f"'{text}", "p", "u", "1", "-2", "0.000000001"]
    ]


@pytest.mark.parametrize(
    ("exact", "shown"),
    [("1234.5678", "1,234.57"), ("0.5", "0.50"), ("-0.012345", "-0.0123"), ("1E-9", "0.000000001"), ("0.9999", "1.00")],
)
def test_rounding_keeps_small_amounts_visible(exact, shown):
    assert shared.as_cell(shared.rounded(Decimal(exact))) == shown


def test_columns_line_up_whatever_the_key_order_or_glyph_width(capsys):
    shared.print_table([{"team": "研究", "spent": 1000, "note": "a"}, {"note": None, "spent": 5, "team": "x"}])
    assert capsys.readouterr().out == "team  spent  note\n研究  1,000  a\nx         5  -\n"


async def test_resolve_all_takes_only_the_uncertain_charges_that_match(admin_port, rig, run):
    await admin_port.open()
    await admin_port.leave_uncertain()
    await rig.clock.jump_to(rig.clock.now() + 7200)
    await admin_port.leave_uncertain()
    await admin_port.spend(RESEARCH, 1)
    assert run("resolve --all --void --team support") == "0 uncertain charges are voided.\n"
    assert run("resolve --all --void --provider bithuman --older-than 1h") == "1 uncertain charge is voided.\n"
    assert run("resolve --all --charged --team research --json") == {"ok": True, "resolved": 1}
    assert await admin_port.gateway.figures(RESEARCH) == (500, 0, 500)
    for line, cause in {
        "resolve --all --void --team reserch": "did you mean `research`",
        "resolve --all --void --provider faces": "no provider",
        "resolve --all --cost 5": "for one charge",
        "resolve abc --void --team research": "go with --all",
    }.items():
        assert cause in run(line), line


async def test_a_corrected_job_is_not_refunded_on_top(admin_port, rig, run):
    await admin_port.open()
    admin_port.box.configure(job_outcome="failed")
    id = (await admin_port.gateway.generate(RESEARCH)).headers["x-creditgate-id"]
    assert run(f"resolve {id} --void") == f"{id} is voided.\n"
    await rig.clock.advance(40)
    assert await admin_port.gateway.figures(RESEARCH) == (0, 0, 1000)
    assert "not settled yet" in run(f"resolve {await admin_port.start_session()} --void")


async def test_status_shows_the_last_hours_spend_and_what_is_unexplained(admin_port, rig, run):
    await admin_port.open(balance=5000)
    await admin_port.spend(RESEARCH, 4)
    admin_port.box.render_file(60 * 60)
    await rig.clock.advance(70)
    _, head, row, *_ = words(run("status"))
    assert (head, row) == (
        "account balance unit last hour unexplained lasts read ago",
        "bithuman/u-1 3,880 credits 1,000 120 3 h 10 s",
    )
