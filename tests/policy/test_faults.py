import pytest

MARKER = "sk-Live-8f3a1Marker"


def team(settings):
    return f"teams:\n  a:\n    {settings}"


def provider(settings):
    return f"providers:\n  bithuman:\n    {settings}"


def budget(limit="1", rest="per: day"):
    return team(f"budgets: [{{limit: {limit}, {rest}}}]")


def operation(settings):
    return provider(f"operations: {{{settings}}}")


def test_a_fault_gives_file_line_place_and_suggestion(faults):
    assert faults(team("budjets: []")) == "p.yaml:4: teams.a.budjets: unknown key `budjets`; did you mean `budgets`?"


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (team("max_cost: 1\n    max_cost: 2"), 5, "duplicate key `max_cost`; it is also on line 4"),
        (team("keys: [one]\n  b:\n    keys:\n      - two\n      - one"), 8, "shared with team a"),
        (
            team("keys: test\n  b: {keys: sha256:9F86D081884C7D659A2FEAA0C55AD015A3BF4F1B2B0B822CD15D6C15B0F00A08}"),
            5,
            "shared with team a",
        ),
        (team("keys: [sha256:9f86d0]"), 4, "64 hexadecimal digits"),
        (team("keys: [${KEY}]"), 4, "put quotes around a variable"),
        (team("keys: [$RESEARCH_KEY]"), 4, "needs braces"),
        (team("deny: [vidoe.generate]"), 4, "matches no operation; did you mean `video.generate`?"),
        (team("deny: [*.generate]"), 4, "put quotes around a pattern"),
        (team("max_cost: 5 calls"), 4, "not of calls"),
        (team("max_sessions: 1.5"), 4, "not a whole number"),
        (team("max_session_length: 3 moons"), 4, "unknown unit of time"),
        (team("keep: 1"), 4, "belongs to a provider section"),
        (budget("-5"), 4, "-5 is negative"),
        (budget("1.000,50"), 4, "1.000,50 is ambiguous"),
        (budget("1,5"), 4, "1,5 is ambiguous"),
        (budget("5 EUR"), 4, "unknown unit `eur`"),
        (budget("1.5 calls"), 4, "whole numbers"),
        (budget(rest="per: mnth"), 4, "did you mean `month`?"),
        (budget(rest="pre: day"), 4, "did you mean `per`?"),
        (budget(rest="per: day, timezone: Tokyo"), 4, "did you mean `Asia/Tokyo`?"),
        (budget(rest="per: day, billing_day: 3"), 4, "only a monthly budget"),
        (budget(rest="per: day, provider: bithumn"), 4, "did you mean `bithuman`?"),
        (budget(rest="per: day, operations: agent.generat"), 4, "did you mean `agent.generate`?"),
        (budget(rest="per: day, operations: agent.list"), 4, "only free operations"),
        (budget() + "\nproviders: {bithuman: , faces: }", 4, "names its `provider` or is in USD"),
        (budget("$1") + "\nproviders: {agenthuman: }", 4, "usd_per_unit"),
        (budget("$1") + "\nproviders: {bithuman: {usd_per_unit: 0}}", 4, "usd_per_unit"),
        (provider("secret: ${NOT_SET_ANYWHERE}"), 4, "the variable NOT_SET_ANYWHERE is not set"),
        (provider("secret: ${UNCLOSED"), 4, "write a variable as"),
        (provider("secret: ${HOME:-default}"), 4, "write a variable as"),
        (provider("secret: ${file:missing}"), 4, "cannot read missing: No such file"),
        (provider("secret: ${file:~nobody-here/x}"), 4, "cannot read"),
        (provider("secret: !env SECRET"), 4, "no !tags"),
        (provider("keep: 1\n    secret:"), 5, "secret: this has no value"),
        (provider("base_url: api.example.com"), 4, "starts with http"),
        (provider('ca_file: "\\0"'), 4, "cannot read certificates"),
        (provider("retry: 3"), 4, "expected keys and values"),
        ("providers:\n  bithumen: {}", 3, "did you mean `bithuman`?"),
        (operation("agent.genrate: {cost: 1}"), 4, "did you mean `agent.generate`?"),
        (operation("mine: {route: POST /V1/agent/generate/}"), 4, "already belongs to agent.generate"),
        (operation("mine: {route: POST /things/:id}"), 4, "{name} stands for one whole segment"),
        (operation("mine: {route: POST /things/*}"), 4, "** for the rest"),
        (operation("mine: {route: POST /a/../b}"), 4, "no request can match"),
        (operation("agent.generate: {cache: 5s}"), 4, "only a free operation"),
        (operation("agent.generate: {cost: {per_call: 1, per_minute: 1}}"), 4, "a cost is a number"),
        (operation("agent.generate: {cost: {per_minit: 1}}"), 4, "did you mean `per_minute`?"),
        (operation("agent.generate: {cost: {by: model, default: esence}}"), 4, "did you mean `essence`?"),
        (operation("agent.generate: {cost: {by: model, prices: {x: {by: y}}}}"), 4, "at least one row"),
        ("teams:\n\ta: {}", 3, "indented with a tab"),
        (b"```yaml\nversion: 1\n```", 1, "Markdown fence"),
        ("mode: shadow\n2024: x", 3, "unknown key `2024`"),
        ("---\nversion: 1", 2, "second document"),
        (b"1: x", 1, "unknown key `1`"),
        (b"version: 2", 1, "reads `version: 1`"),
        (b"- version: 1", 1, "a policy is a mapping"),
        pytest.param("teams: " + "[" * 1_000_000, 2, "nested too deeply", id="deep"),
    ],
)
def test_each_fault_names_its_line_and_cause(faults, text, line, cause):
    first = faults(text).splitlines()[0]
    assert first.startswith(f"p.yaml:{line}: ")
    assert cause in first


def test_files_that_are_no_policy(faults):
    assert "is empty" in faults(b"# nothing\n")
    assert "is it a text file?" in faults(b"PK\x03\x04")
    assert "larger than 5 MB" in faults(b"version: 1\n" + b"#" * 5_000_000)


def test_alias_bombs(faults):
    levels = [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 30)]
    assert "more than a million values" in faults("\n".join(["a0: &a0 x", *levels]))
    assert "more than a million values" in faults(team(f"keys: [&k {'k' * 1_000_000}{', *k' * 100_000}]"))


def test_a_fault_in_every_team_is_reported_twenty_times(faults):
    for settings in ("deny: nothing", "budgets: {limit: 1, per: day, timezone: Mars/Olympus}"):
        text = f"teams:\n  a: &a {{{settings}}}\n" + "".join(f"  t{n}: *a\n" for n in range(3000))
        assert len(faults(text).splitlines()) == 20


@pytest.mark.parametrize("budget", ["1000", "-1/day", "1000/fortnight", "5 apples/day"])
def test_a_bad_flag_is_named(faults, budget):
    assert faults("", budget=budget).startswith("--budget: ")


@pytest.mark.parametrize(
    "text",
    [
        provider(f"secret: {MARKER} x"),
        provider(f'secret: "{MARKER}'),
        provider(f"secret: [{MARKER}]"),
        provider(f"secret: ${{{MARKER}}}"),
        provider(f"secret: *{MARKER}"),
        provider(f"secret: !{MARKER}"),
        provider(f"secret:{MARKER}"),
        provider(f"secrt: {MARKER}"),
        provider(f"base_url: https://user:{MARKER}@example.com"),
        provider(f'credential: "Authorization: Bearer {MARKER}"'),
        f"providers: {{bithuman: {{secret:{MARKER}}}}}",
        f"teams: {{a: {{keys: first, {MARKER}}}}}",
        f"teams: {{a: {{keys: {MARKER}}}, b: {{keys: {MARKER}}}}}",
        team(f"keys: sha256:{MARKER}"),
        f"alerts: {{slack: hooks.example.com/{MARKER}}}",
        *[provider(f"{key}: ${{MISPLACED}}") for key in ("keep", "timeout", "profile", "ca_file", "unlisted")],
        *[team(f"{key}: ${{MISPLACED}}") for key in ("max_cost", "deny", "budgets")],
        "timezone: ${MISPLACED}",
    ],
)
def test_no_fault_quotes_a_secret(faults, monkeypatch, text):
    monkeypatch.setenv("MISPLACED", MARKER)
    assert "8f3a1" not in faults(text)
