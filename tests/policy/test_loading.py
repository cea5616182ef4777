import codecs
import hashlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gateway.money import ONE
from gateway.pipeline.match import match_path
from gateway.policy.durations import parse_duration
from gateway.policy.source import PolicyError
from gateway.runtime.compiled_policy import CompiledPolicy

HASH = hashlib.sha256(b"test").hexdigest()
EVERYTHING = f"""\
version: 1
mode: enforce
timezone: UTC
providers:
  bithuman:
    base_url: https://api.bithuman.ai
    secret: ${{BITHUMAN_API_SECRET}}    # a comment
    keep: 100
    balance: {{ttl: 10s, lag: 5s, max_stale: 5m, unavailable: refuse}}
    retry: {{attempts: 4, deadline: 30s}}
    timeout: 330s
    sessions: {{fund_ahead: 1m, check_every: 15s}}
    jobs: {{check_every: 30s}}
    budgets: [{{limit: 20000, per: month}}]
    operations:
      dynamics.generate: {{cost: 300}}
      session.cloud: {{cost: {{per_minute: 4}}}}
      book.generate: {{route: POST /v1/books, cost: 250}}
teams:
  research:
    keys: ["${{RESEARCH_KEY}}", "sha256:{HASH}"]
    budgets:
      - {{limit: 5000, per: month}}
      - {{limit: 1000, per: day, timezone: Asia/Tokyo}}
      - {{limit: 40 USD, per: week}}
      - {{limit: 5 calls, per: day, operations: [agent.generate]}}
    max_cost: 500
    max_sessions: 2
    max_session_length: 30m
    deny: [video.*]
"""
CLEAN = "version: 1\nteams:\n  Zürich€:\n    budgets:\n      - {limit: 1000, per: day}\n"


def test_a_policy_that_uses_everything(load, monkeypatch):
    monkeypatch.setenv("BITHUMAN_API_SECRET", "real-secret")
    monkeypatch.setenv("RESEARCH_KEY", "research-key")
    policy = load(EVERYTHING.encode())
    provider, team, rules = policy.providers["bithuman"], policy.teams["research"], CompiledPolicy(policy)
    assert (provider.secret.get_secret_value(), provider.keep) == ("real-secret", 100 * ONE)
    assert (provider.balance.max_stale, provider.sessions.fund_ahead, team.max_session_length) == (300, 60, 1800)
    assert [(budget.limit.amount // ONE, budget.limit.unit, budget.per) for budget in team.budgets] == [
        (5000, None, "month"),
        (1000, None, "day"),
        (40, "USD", "week"),
        (5, "calls", "day"),
    ]
    assert rules.teams_by_key == {HASH: "research", hashlib.sha256(b"research-key").hexdigest(): "research"}
    dynamics = match_path(rules, "POST", b"/v1/dynamics/generate").operation
    assert (dynamics.cost.per_call, dynamics.idempotent) == (300 * ONE, True)
    assert match_path(rules, "POST", b"/v1/books").name == "book.generate"
    assert "real-secret" not in repr(policy)


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "two marks": codecs.BOM_UTF8 + CLEAN.encode("utf-8-sig"),
    "big-endian with a mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "no-break spaces": CLEAN.replace(" ", "\xa0").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "Ctrl-Z": CLEAN.encode() + b"\x1a",
    "document markers": f"---\n{CLEAN}---\n".encode(),
    **{limit: CLEAN.replace("1000", limit).encode() for limit in ("1,000", "1_000", "'1,000'", "1,000.00", "1e3")},
    **{per: CLEAN.replace("day", per).encode() for per in ("Daily", "DAY", "days")},
    "block": CLEAN.replace("- {limit: 1000, per: day}", "limit: 1,000\n      per: day").encode(),
    "JSON": '{"version":1,"teams":{"Zürich€":{"budgets":[{"limit":1000,"per":"day"}]}}}'.encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_gives_the_same_policy(load, way):
    [(name, team)] = load(SAVED[way]).teams.items()
    assert (name, [(budget.limit, budget.per) for budget in team.budgets]) == ("Zürich€", [((1000 * ONE, None), "day")])


def test_dollars_with_commas_inside_braces(load):
    [budget] = load("teams: {a: {budgets: {limit: $1,200,000.50, per: monthly}}}").teams["a"].budgets
    assert (budget.limit, budget.per) == ((1_200_000_500_000_000, "USD"), "month")


def test_names_stay_text(load):
    assert list(load("teams: {no: , 2024: {},2025: {}, null: , 1.10: , on: }").teams) == [
        *("no", "2024", "2025", "null", "1.10", "on")
    ]
    assert load("teams: {a: {keys: [007, 1e3]}}").teams["a"].keys[0].get_secret_value() == "007"


def test_anchors_and_merges(load):
    teams = load("teams:\n  a: &a {max_cost: 5, max_sessions: 1}\n  b: {max_sessions: 2, <<: *a}").teams
    assert (teams["b"].max_cost.amount, teams["b"].max_sessions) == (5 * ONE, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_secret_file_is_found_beside_the_policy_and_trimmed(load, tmp_path, encoding):
    (tmp_path / "secret").write_bytes("from-a-file\r\n".encode(encoding))
    provider = load('providers: {bithuman: {secret: "${file:secret}"}}').providers["bithuman"]
    assert provider.secret.get_secret_value() == "from-a-file"


@pytest.mark.parametrize(
    ("text", "seconds"), [("90", 90), ("250ms", 0.25), ("1.5h", 5400), ("1h30m", 5400), ("2 Hours", 7200)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


def test_a_subscription_unit_comes_from_the_profile(load, faults):
    policy = "providers: {mine: {profile: %s, budgets: {limit: 5 quota, per: day}}}"
    assert load(policy % "apertis").providers["mine"].budgets[0].limit == (5 * ONE, "quota")
    assert "unknown unit `quota`" in faults(policy % "faces")


def test_flags_change_neither_the_profile_nor_the_next_load(load):
    provider = load("", upstream="http://127.0.0.1:9/", budget="$5/Weekly").providers["bithuman"]
    assert (provider.base_url, provider.budgets[0].limit) == ("http://127.0.0.1:9", (5 * ONE, "USD"))
    provider = load("").providers["bithuman"]
    assert (provider.base_url, provider.budgets) == ("https://api.bithuman.ai", [])


def test_ten_thousand_teams(load):
    team = "  t{0}: {{keys: [k{0}], budgets: [{{limit: {0}, per: day, operations: agent.*}}], deny: video.*}}\n"
    policy = load("teams:\n" + "".join(map(team.format, range(10_000))))
    assert (len(policy.teams), policy.teams["t9999"].budgets[0].limit.amount) == (10_000, 9999 * ONE)


SCRAPS = [*"{}[]:,-?!|>'\"#\n\t ", "&a ", "*a", "<<: ", "${", "${file:~x}", '"\\0"', "1,0", "~", "by: ", "ca_file: "]


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.integers(0, len(EVERYTHING)), st.integers(0, 12), st.sampled_from(SCRAPS)), max_size=2))
def test_a_mangled_file_loads_or_names_itself_in_each_fault(load, monkeypatch, edits):
    monkeypatch.setenv("BITHUMAN_API_SECRET", "real-secret")
    monkeypatch.setenv("RESEARCH_KEY", "research-key")
    text, found = EVERYTHING, ()
    for at, length, scrap in edits:
        text = text[:at] + scrap + text[at + length :]
    try:
        CompiledPolicy(load(text.encode()))
    except PolicyError as error:
        found = error.faults
    assert all("p.yaml:" in fault and "real-secret" not in fault for fault in found)
