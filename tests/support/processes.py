"""The installed command, as real processes."""

import itertools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import httpx

COMMAND = str(Path(sys.executable).with_name("creditgate"))
ADMIN_TOKEN = "admin-token-for-tests"


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


class Process:
    """A command that listens. `url` and `admin` are where, and `log` is all that it has printed."""

    def __init__(self, arguments, log_file, environment, command=COMMAND):
        self._log_file = log_file
        with log_file.open("w") as output:
            self.popen = subprocess.Popen([command, *arguments], stdout=output, stderr=output, env=environment)

    @property
    def log(self):
        return self._log_file.read_text()

    def events(self, name):
        lines = [json.loads(line) for line in self.log.splitlines(keepends=True) if line[0] + line[-2:] == "{}\n"]
        return [line for line in lines if line["event"] == name]

    def ready(self, path):
        wait_for(lambda: self.events("listening") or self.popen.poll() is not None)
        assert self.popen.poll() is None, self.log
        [line] = self.events("listening")
        self.url, self.admin = line["url"], line.get("admin")
        assert httpx.get(self.url + path, timeout=30, verify=False).status_code == 200
        return self

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def stop(self):
        self.popen.terminate()
        try:
            return self.popen.wait(30)
        finally:
            self.kill()


class Commands:
    def __init__(self, folder, store):
        self.folder, self.store = folder, store
        self.environment = os.environ | {
            "CREDITGATE_STORE": store,
            "CREDITGATE_ADMIN_TOKEN": ADMIN_TOKEN,
            "XDG_DATA_HOME": str(folder / "data"),
        }
        self._started = []
        self._numbers = itertools.count()

    def run(self, *arguments, **variables):
        command, environment = [COMMAND, *map(str, arguments)], self.environment | variables
        return subprocess.run(command, env=environment, cwd=self.folder, capture_output=True, text=True, timeout=120)

    def start(self, *arguments, **variables):
        log_file = self.folder / f"process-{next(self._numbers)}.log"
        self._started.append(Process([*map(str, arguments)], log_file, self.environment | variables))
        return self._started[-1]

    def sandbox(self, *flags):
        return self.start("sandbox", "--port", 0, *flags).ready("/_sandbox")

    def serve(self, *flags, **variables):
        return self.start("serve", "--port", 0, "--admin-port", 0, *flags, **variables).ready("/_gateway/ready")

    def close(self):
        for process in reversed(self._started):
            process.stop()
