"""Commands that must know what the running gateway knows."""

from tests.server.calls import generate, write_policy
from tests.support.processes import wait_for


def test_quote_answers_as_the_running_gateway_would(commands):
    box = commands.sandbox("--balance", 5000)
    gateway = commands.serve("--upstream", box.url, "--budget", "1000/day")
    asked = "quote", "agent.generate", "model=essence-2"
    assert generate(gateway, "own-secret", model="essence-2").status_code == 200
    assert "would pass, leaving 0" in commands.run(*asked, "--secret", "own-secret").stdout
    assert generate(gateway, "own-secret", model="essence-2").status_code == 200
    refused = commands.run(*asked)
    assert (refused.returncode, "402 (provider_budget)" in refused.stdout) == (3, True)
    assert "no team 'x'" in commands.run(*asked, "--team", "x").stderr
    imagined = commands.run(*asked, "--budget", "2000/day")
    assert (imagined.returncode, "another policy" in imagined.stderr) == (0, True)


def test_a_restored_backup_says_what_it_undoes(commands, tmp_path):
    policy = write_policy(tmp_path, commands.sandbox(), k=1000)
    commands.run("keys", "create", "k", "--name", "ci", "--policy", policy)
    commands.run("ledger", "backup", "backup.db")
    commands.run("keys", "revoke", "ci")
    assert "backup" not in commands.run("status").stdout
    restored = f"sqlite:///{tmp_path}/restored.db"
    commands.run("ledger", "copy", restored, "--store", f"sqlite:///{tmp_path}/backup.db")
    gateway = commands.serve("--policy", policy, "--store", restored)
    assert (
        "revoked or rotated later may work again"
        in wait_for(lambda: gateway.events("restored from a backup"))[0]["detail"]
    )
    assert "This ledger is a backup taken at" in commands.run("status", "--store", restored).stdout
