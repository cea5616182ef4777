"""The prices, budgets and policy of a run. Money runs out as the run goes on, however long it is."""

import json

from gateway.money import ONE

JOB_COST = 250
SESSION_RATE = 60  # This is in credits a minute, so that each second of a session shows in its bill.
BALANCE = 24 * JOB_COST  # The account is topped up to this each second.
TEAMS = "small", "medium", "large", "endless"
EVERYONE = ""


def limits(seconds):
    """In billionths, by provider and team."""
    credits, usd = seconds * 50 * ONE, seconds * ONE // 1000
    shares = {"small": 1, "medium": 2, "large": 4, "endless": 1000}
    return {
        **{("bithuman", team): share * credits for team, share in shares.items()},
        **{("openai", team): share * usd for team, share in shares.items()},
        ("openai", EVERYONE): 30 * usd,
    }


def write_policy(folder, urls, limits):
    def budget(provider, team):
        return {"limit": limits[provider, team] / ONE, "per": "total"}

    # The gateway sends its hold's id with an idempotent call, by which the provider knows what to bill it to.
    policy = {
        "version": 1,
        "providers": {
            "bithuman": {
                "base_url": urls["bithuman"],
                "secret": "real-secret",
                "operations": {"session.cloud": {"idempotent": True}},
                "balance": {"lag": "2s"},
                "jobs": {"check_every": "3s"},
                "sessions": {"check_every": "2s"},
            },
            "openai": {
                "base_url": urls["openai"],
                "secret": "real-secret",
                "operations": {"chat": {"idempotent": True}},
                "tokens": {"default_output": 256, "default_tier": "default", "wait": "1s"},
                "budgets": [budget("openai", EVERYONE)],
            },
        },
        # A start holds a minute. That outlasts this length and any outage here, so no overshoot is excused.
        "teams": {
            team: {
                "keys": [team],
                "max_session_length": "12s",
                "budgets": [budget(provider, team) | {"provider": provider} for provider in urls],
            }
            for team in TEAMS
        },
    }
    (folder / "policy.yaml").write_text(json.dumps(policy, indent=1))
    return folder / "policy.yaml"
