import json
import re
from pathlib import Path

import httpx
import jsonschema
import pytest
import yaml
from structlog.testing import capture_logs
from typer.testing import CliRunner

from gateway import load_policy
from gateway.cli import app
from gateway.policy.loading import SHIPPED, profiles
from gateway.refusal import OperatorError
from tests.support.rig import SECRET

SCHEMA = json.loads((SHIPPED / "policy.schema.json").read_text())


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gateway.admin.queries.configure_logging", lambda level: None)  # It would outlive the test.
    monkeypatch.setenv("BITHUMAN_API_SECRET", SECRET)
    monkeypatch.setenv("RESEARCH_KEY", "research-key")
    for name in ("OPENAI_API_KEY", "SPEECH_SECRET", "SPEECH_URL", "AVATARS_KEY"):
        monkeypatch.setenv(name, f"https://example.com/{name}")  # It passes for a secret and for an address.
    with capture_logs():
        yield lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_the_published_schema_is_current(run):
    assert json.loads(run("schema").stdout) == SCHEMA, "run: creditgate schema > policies/policy.schema.json"
    jsonschema.Draft202012Validator.check_schema(SCHEMA)


@pytest.mark.parametrize("file", sorted(SHIPPED.glob("*.yaml")), ids=lambda file: file.name)
def test_every_example_passes_the_check_and_the_schema(run, file):
    result = run("check", file)
    assert (result.exit_code, result.stderr) == (0, "")
    jsonschema.Draft202012Validator(SCHEMA).validate(yaml.safe_load(file.read_text()))


@pytest.mark.parametrize("name", profiles())
def test_every_profile_passes_as_a_providers_settings(load, name):
    document = {"version": 1, "providers": {name: yaml.safe_load(profiles()[name].read_text())}}
    jsonschema.Draft202012Validator(SCHEMA).validate(document)
    assert load(json.dumps(document).encode()).providers[name].profile == name


@pytest.mark.parametrize("team", [{"budjets": []}, {"budgets": [{"limit": 1}]}, {"budgets": 5}, {"max_cost": -1}])
def test_the_schema_finds_faults(team):
    assert not jsonschema.Draft202012Validator(SCHEMA).is_valid({"version": 1, "teams": {"a": team}})


def test_check_lists_every_fault_and_warns_of_unused_keys(run):
    Path("p.yaml").write_text("version: 1\nmode: shadw\ntimezone: Paris")
    result = run("check", "p.yaml")
    assert (result.exit_code, re.findall(r"p\.yaml:(\d)", result.output)) == (1, ["2", "3"])
    Path("p.yaml").write_text("version: 1\nteams: {a: {keys: k}}")
    result = run("check", "p.yaml")
    assert (result.exit_code, result.stdout) == (0, "p.yaml: ok; 1 provider, 1 team, 0 budgets\n")
    assert "no provider has a `secret`" in result.stderr


def test_init_writes_a_policy_that_loads_with_its_examples_uncommented_and_never_overwrites(run):
    assert run("init").exit_code == 0
    file = Path("creditgate.yaml")
    assert load_policy(file).teams == {}
    file.write_text(re.sub(r"(?m)^( *)# (?= |teams:|secret:|operations:)", r"\1", file.read_text()))
    with pytest.raises(OperatorError, match="File exists"):
        run("init")
    assert len(load_policy(file).teams["research"].budgets) == 2


def test_quote_and_prices_ask_the_provider(run, commands):
    url = commands.sandbox("--balance", 700).url
    httpx.post(f"{url}/_sandbox/settings", json={"prices": {"agent.essence-2": 600}}, verify=False)
    Path("p.yaml").write_text(f"""
        version: 1
        providers:
          bithuman: {{base_url: {url}, secret: {SECRET}, operations: {{dynamics.generate: {{cost: 300}}}}}}
        teams: {{a: {{budgets: {{limit: 400, per: day}}}}}}
    """)
    listed = json.loads(run("prices", "--policy", "p.yaml", "--json").stdout)
    prices = {(row["operation"], row["for"]): (row["price"], row["source"]) for row in listed}
    assert prices["agent.generate", "essence-2"] == prices["agent.generate", "essence v2"] == ("600", "live")
    assert prices["dynamics.generate", None] == ("300", "policy")
    assert prices["agent.add_model", "expression-1"] == ("0", "profile")
    assert prices["session.embed", "camera"] == ("30 a minute", "live")

    def quote(*arguments):
        result = run("quote", "--policy", "p.yaml", *arguments)
        return result.exit_code, result.stdout.splitlines()[-1]

    assert quote("agent.generate", "model=essence-2") == (
        0,
        "agent.generate (essence-2) costs 600 credits and would pass, leaving 100.",
    )
    status, line = quote("POST /v1/agent/generate", "--body", '{"model": "essence-2"}', "--team", "a")
    assert (status, line.partition(":")[0]) == (3, "It would get 402 (team_budget)")
    assert "account_balance" in quote("agent.generate", "model=auto")[1]
    with pytest.raises(OperatorError, match="no team 'b'"):
        quote("agent.generate", "--team", "b")
    state = httpx.get(f"{url}/_sandbox", verify=False).json()
    assert state["billed"] == 0


def test_without_a_secret_they_say_what_is_left_out(run, commands):
    url = commands.sandbox().url
    prices = run("prices", "--upstream", url)
    assert re.search(r"agent\.generate +expression-2 +2000 +credits +profile", prices.stdout)
    assert "takes a secret" in prices.stderr
    quote = run("quote", "agent.generate", "--upstream", url, "--budget", "1000/day", "--json")
    assert (json.loads(quote.stdout)["remaining"], quote.exit_code) == (750, 0)
    assert "the balance is not checked" in quote.stderr
    assert "/v" not in httpx.get(f"{url}/_sandbox", verify=False).text


def test_a_warning_fails_only_a_strict_check(run, tmp_path):
    (tmp_path / "p.yaml").write_text("version: 1\nproviders: {bithuman: {timeout: 30}}")
    lenient, strict = run("check", "p.yaml"), run("check", "p.yaml", "--strict")
    assert (lenient.exit_code, strict.exit_code) == (0, 1)
    assert lenient.stderr == strict.stderr
    assert lenient.stderr.startswith("warning: p.yaml:2: providers.bithuman.timeout: `30` has no unit")


def test_a_key_can_be_made_from_a_policy_that_has_never_been_served(run, tmp_path):
    (tmp_path / "p.yaml").write_text("version: 1\nteams: {research: {}}")
    made = run("keys", "create", "research", "--policy", "p.yaml", "--expires", "30")
    assert (made.exit_code, made.stdout[:3]) == (0, "cg_")
    assert "warning: --expires: `30` has no unit, so it is read as seconds" in made.stderr
    with pytest.raises(OperatorError, match="did you mean `research`"):
        run("keys", "create", "reserch", "--policy", "p.yaml")
