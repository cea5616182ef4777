import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

from tests.server.calls import generate, request
from tests.support.processes import Process

CHECKOUT = Path(__file__).parents[2]


def test_the_wheel_holds_policies_and_dashboard_and_serves_outside_the_checkout(commands, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=CHECKOUT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        shipped = set(wheel.namelist())
    assert {f"gateway/{file.relative_to(CHECKOUT)}" for file in CHECKOUT.glob("policies/**/*.yaml")} < shipped
    assert {str(file.relative_to(CHECKOUT)) for file in CHECKOUT.glob("gateway/admin/dashboard/*.*")} < shipped
    assert {name.partition("/")[0] for name in shipped if ".dist-info/" not in name} == {"gateway"}

    box = commands.sandbox("--balance", 250)
    # -S skips the file that puts the checkout on the path, and -P leaves out the working folder.
    arguments = ["-SP", "-m", "gateway", "serve", "--port", "0", "--admin-port", "0", "--upstream", box.url]
    environment = commands.environment | {"PYTHONPATH": f"{tmp_path / 'site'}:{sysconfig.get_path('purelib')}"}
    gateway = Process(arguments, tmp_path / "wheel.log", environment, sys.executable)
    try:
        gateway.ready("/_gateway/health")
        assert [generate(gateway).status_code for _ in range(2)] == [200, 402]
        assert request("GET", gateway.admin).content == (CHECKOUT / "gateway/admin/dashboard/index.html").read_bytes()
    finally:
        gateway.stop()
