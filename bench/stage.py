"""Starts the upstream and the contenders. A contender gets one core; the upstream and the load get another."""

import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from tests.support.postgres import Postgres

CONTENDER_CORE, LOAD_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
COMMAND = str(Path(sys.executable).with_name("creditgate"))
NGINX = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
TOKEN = "bench-admin-token"

NGINX_CONFIG = """
daemon off; master_process off; pid {folder}/nginx-{port}.pid; error_log stderr error;
events {{ worker_connections 8192; }}
http {{
  access_log off; keepalive_requests 100000000; default_type application/json;
  client_body_temp_path {folder}; proxy_temp_path {folder};
  fastcgi_temp_path {folder}; uwsgi_temp_path {folder}; scgi_temp_path {folder};
  {upstream}
  server {{ listen 127.0.0.1:{port}; {locations} }}
}}"""
PROVIDER = """
  location = /v2/credit-summaries { return 200 '{"data": {"user_id": "u-1", "balance": 900000000000}}'; }
  location = /v1/pricing { return 404; }
  location = /v1/dynamics/generate { return 200 '{"success": true, "agent_id": "A1", "status": "processing"}'; }
  location / { return 200 '{"success": true, "data": {"status": "processing", "progress": 0.5}}'; }"""
POLICY = """
version: 1
providers:
  bithuman:
    secret: bench-provider-secret
    budgets: [{limit: 900000000000, per: month}]
teams:
  broke: {keys: [broke-key], budgets: [{limit: 100, per: day}]}
  users:
    keys: [users-key]
    budgets:
      - {limit: 90000000000, per: day}
      - {limit: 900000000 USD, per: month}
      - {limit: 9000000, per: month, each: user}
"""
TEAM = """
  team-{n}:
    keys: [key-{n}]
    budgets: [{{limit: 90000000000, per: day}}, {{limit: 900000000 USD, per: month}}]"""


@dataclass
class Running:
    process: subprocess.Popen[bytes]
    url: str
    ready_after: float
    admin: str = ""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def pinned(core: int | None, *command: object) -> list[str]:
    return [*(() if core is None else ("taskset", "-c", str(core))), *map(str, command)]


class Stage(ExitStack):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        self.upstream = self._nginx(LOAD_CORE, "", PROVIDER).url

    def start(self, core: int | None, port: int, *command: object, probe: str = "/", **variables: str) -> Running:
        began, url = time.perf_counter(), f"http://127.0.0.1:{port}"
        with (self.folder / f"{port}.log").open("wb") as log:
            process = subprocess.Popen(pinned(core, *command), stdout=log, stderr=log, env=self.environment | variables)
        self.callback(stop, process)
        while not _answers(url + probe):
            if process.poll() is not None:
                sys.exit(f"{command[0]} did not start:\n{(self.folder / f'{port}.log').read_text()}")
            time.sleep(0.01)
        return Running(process, url, time.perf_counter() - began)

    def _nginx(self, core: int, upstream: str, locations: str) -> Running:
        config = self.folder / f"nginx-{(port := free_port())}.conf"
        config.write_text(NGINX_CONFIG.format(folder=self.folder, port=port, upstream=upstream, locations=locations))
        return self.start(core, port, NGINX, "-e", "stderr", "-c", config)

    def nginx_proxy(self) -> Running:
        pool = f"upstream provider {{ server {self.upstream[7:]}; keepalive 128; keepalive_requests 100000000; }}"
        passing = "proxy_pass http://provider; proxy_http_version 1.1; proxy_set_header Connection '';"
        return self._nginx(CONTENDER_CORE, pool, f"location / {{ {passing} }}")

    def peer(self, name: str, upstream: str = "") -> Running:
        port = free_port()
        return self.start(
            CONTENDER_CORE, port, sys.executable, "-m", "bench.peers", name, port, upstream or self.upstream
        )

    def litellm(self, command: str) -> Running:
        config, port = self.folder / "litellm.yaml", free_port()
        route = f"{{path: /bench, target: '{self.upstream}', include_subpath: true, auth: false}}"
        config.write_text(f"general_settings: {{master_key: sk-bench, pass_through_endpoints: [{route}]}}")
        flags = "--config", config, "--host", "127.0.0.1", "--port", port, "--telemetry", "False"
        offline = {f"LITELLM_LOCAL_{table}": "True" for table in ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS")}
        return self.start(CONTENDER_CORE, port, command, *flags, probe="/health/liveliness", **offline)

    def policy(self, teams: int) -> Path:
        path = self.folder / f"policy-{teams}.yaml"
        path.write_text(POLICY + "".join(TEAM.format(n=n) for n in range(teams)))
        return path

    def gateway(
        self,
        store: str,
        *,
        teams: int = 1,
        policy: Path | None = None,
        upstream: str = "",
        core: int | None = CONTENDER_CORE,
    ) -> Running:
        port, admin = free_port(), free_port()
        flags = "--policy", policy or self.policy(teams), "--store", store, "--upstream", upstream or self.upstream
        command = COMMAND, "serve", *flags, "--port", port, "--admin-port", admin
        running = self.start(core, port, *command, probe="/_gateway/ready", CREDITGATE_ADMIN_TOKEN=TOKEN)
        running.admin = f"http://127.0.0.1:{admin}"
        return running

    def sqlite(self, name: str) -> str:
        return f"sqlite:///{self.folder}/{name}.db"

    def postgres(self) -> str:
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {LOAD_CORE})  # which its processes inherit
        server = self.enter_context(Postgres(fsync=True))
        os.sched_setaffinity(0, cores)
        return server.url()


def stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def fetch(url: str, **headers: str) -> bytes:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, headers=headers)) as reply:
        return reply.read()


def _answers(url: str) -> bool:
    try:
        fetch(url)
    except (urllib.error.URLError, ConnectionError):
        return False
    return True
