"""The ways to install it, each into an environment of its own outside the checkout. `make test-install` runs these."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.server.calls import generate, request
from tests.support.processes import Process

pytestmark = pytest.mark.install

CHECKOUT = Path(__file__).parents[1]
INSTALLING = dict(os.environ)  # Tests run without the proxy variables, which pip may need.


def does_its_job(commands, gateway, folder):
    """`folder` has the installed commands."""
    try:
        gateway.ready("/_gateway/ready")
        assert [generate(gateway).status_code for _ in range(2)] == [200, 402]
        for file in CHECKOUT.glob("gateway/admin/dashboard/*.*"):
            assert request("GET", f"{gateway.admin}/{file.name}").status_code == 200
    finally:
        assert gateway.stop() == 0
    script = "import gateway.ledger.stores.postgres, gateway.watchers.issuer_keys as own; print(own.__file__)"
    for arguments in (
        ["init"],
        ["check", "creditgate.yaml"],
        ["run", "--budget", "1", folder / "python", "-c", script],
    ):
        output = subprocess.check_output(
            [folder / "creditgate", *arguments], cwd=commands.folder, env=commands.environment
        )
    assert Path(output.decode().strip()).is_relative_to(folder.parent)


@pytest.mark.parametrize("source", ["wheel", "git URL"])
def test_it_serves_when_installed_from(source, commands, tmp_path):
    wanted, folder = f"git+file://{CHECKOUT}", tmp_path / "installed/bin"
    if source == "wheel":
        build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
        subprocess.run(build, cwd=CHECKOUT, check=True)
        [wanted] = tmp_path.glob("*.whl")
    subprocess.run([sys.executable, "-m", "venv", folder.parent], check=True)
    subprocess.run([folder / "pip", "install", "--quiet", wanted], cwd=tmp_path, env=INSTALLING, check=True)
    arguments = ["serve", "--port", "0", "--admin-port", "0", "--upstream", commands.sandbox("--balance", 250).url]
    does_its_job(commands, Process(arguments, tmp_path / "log", commands.environment, folder / "creditgate"), folder)


def replay(root):
    """Carries out the Dockerfile with `root` for /. Returns the image's variables and its other instructions."""
    text = re.sub(r"(?<=[ =])/(opt|src|data)\b", rf"{root}/\1", (CHECKOUT / "Dockerfile").read_text()).replace(
        "\\\n", ""
    )
    sent = [line[1:] for line in (CHECKOUT / ".dockerignore").read_text().splitlines() if line.startswith("!")]
    environment = INSTALLING | {"PATH": f"{Path(sys.executable).resolve().parent}:{os.environ['PATH']}"}
    variables, others, folder = {}, {}, root.parent
    for instruction, _, rest in (line.partition(" ") for line in text.splitlines() if line[:1].isupper()):
        if instruction == "WORKDIR":
            (folder := Path(rest)).mkdir(parents=True, exist_ok=True)
        elif instruction == "COPY" and rest.startswith("--from"):
            shutil.rmtree(root / "src")  # The image has only what is copied out of the first stage.
        elif instruction == "COPY":
            *sources, target = rest.split()
            for source in sources:
                assert source in sent
                copy = shutil.copytree if (CHECKOUT / source).is_dir() else shutil.copy
                copy(CHECKOUT / source, folder / target)
        elif instruction == "RUN" and not rest.startswith("useradd"):
            subprocess.run(rest, shell=True, cwd=folder, env=environment, check=True)
        elif instruction == "ENV":
            variables |= dict(pair.replace("$PATH", os.defpath).split("=") for pair in rest.split())
        else:
            others[instruction] = rest
    return variables, others


def test_the_dockerfiles_recipe_serves_and_passes_its_health_check(commands, tmp_path):
    variables, others = replay(root := tmp_path / "image")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    variables |= {"CREDITGATE_HOST": "127.0.0.1", "CREDITGATE_PORT": port, "CREDITGATE_ADMIN_PORT": "0"}
    variables["CREDITGATE_UPSTREAM"] = commands.sandbox("--balance", 250).url
    command, *arguments = json.loads(others["ENTRYPOINT"]) + json.loads(others["CMD"])
    health_check = json.loads(others["HEALTHCHECK"].partition(" CMD ")[2])
    gateway = Process(arguments, tmp_path / "log", variables, command).ready("/_gateway/health")
    try:
        assert subprocess.run(health_check, env=variables).returncode == 0
    finally:
        does_its_job(commands, gateway, root / "opt/creditgate/bin")
    assert subprocess.run(health_check, env=variables, capture_output=True).returncode != 0
    assert (root / "data/creditgate/ledger.db").exists()
