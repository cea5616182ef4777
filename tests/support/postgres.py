"""A private PostgreSQL on a loopback port, and a PgBouncer in front of it."""

import os
import pwd
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psycopg


class NotInstalled(Exception):
    def __init__(self, name, package):
        super().__init__(
            f"{name} is not installed: run `apt-get install {package}` or `conda install -c conda-forge {package}`"
        )


def postgres_programs():
    """The folder of Debian's newest PostgreSQL, or else of the one on the PATH."""
    debian = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    if initdb := max(debian, key=lambda path: float(path.parts[-3]), default=None) or shutil.which("initdb"):
        return Path(initdb).resolve().parent
    raise NotInstalled("PostgreSQL", "postgresql")


def pgbouncer_program():
    if program := shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin"):
        return program
    raise NotInstalled("PgBouncer", "pgbouncer")


def _free_port():
    # These are below the ports that the system hands out, so no connection takes one while its server is down.
    while True:
        with suppress(OSError), socket.create_server(("127.0.0.1", random.SystemRandom().randrange(20000, 32000))) as s:
            return s.getsockname()[1]


class _Server:
    """A program with a folder and a port of its own. `with` starts it, and afterwards leaves nothing behind."""

    def __init__(self, name):
        self.port, self.process = _free_port(), None
        self.folder = Path(tempfile.mkdtemp(prefix=f"creditgate-{name}-"))
        self._options = {"cwd": self.folder, "stdin": subprocess.DEVNULL}
        if os.geteuid() == 0:  # Neither program will run as root.
            user = pwd.getpwnam("nobody")
            os.chown(self.folder, user.pw_uid, user.pw_gid)
            self._options |= {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_):
        self.close()

    def url(self, database="postgres"):
        return f"postgresql://postgres@127.0.0.1:{self.port}/{database}"

    @property
    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def crash(self):
        """Stops at once. PostgreSQL writes no checkpoint, so its next `start` has to recover from its log."""
        if self.process:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait()

    def close(self):
        self.crash()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _spawn(self, *command):
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **self._options)

    def _serve(self, *command):
        self._spawn(*command)
        deadline = time.monotonic() + 60
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(psycopg.OperationalError), psycopg.connect(self.url(), connect_timeout=2):
                return
            time.sleep(0.02)
        raise RuntimeError(f"{command[0]} did not start:\n{self.log}")


class Postgres(_Server):
    def __init__(self, *, fsync=False):
        self.programs = postgres_programs()
        super().__init__("postgres")
        self._fsync, self._databases = fsync, 0

    def start(self):
        """The first start makes the cluster. A later one finds the same data on the same port."""
        data = self.folder / "data"
        if not data.exists():
            flags = "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"
            self._spawn(self.programs / "initdb", "-D", data, *flags)
            if self.process.wait():
                raise RuntimeError(f"initdb failed:\n{self.log}")
        self._serve(
            self.programs / "postgres",
            *("-D", data, "-h", "127.0.0.1", "-p", str(self.port)),
            "--unix_socket_directories=",
            f"--fsync={'on' if self._fsync else 'off'}",
        )

    def create_database(self):
        """Returns the name of a new, empty database."""
        self._databases += 1
        name = f"ledger_{self._databases}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return name


# Apart from the pool mode, this says only where to listen and whom to let in.
_PGBOUNCER_SETTINGS = """
[databases]
* = host=127.0.0.1 port={postgres_port}

[pgbouncer]
pool_mode = transaction
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = trust
auth_file = users.txt
"""


class PgBouncer(_Server):
    def __init__(self, postgres):
        self._program, self._postgres = pgbouncer_program(), postgres
        super().__init__("pgbouncer")

    def start(self):
        settings = _PGBOUNCER_SETTINGS.format(postgres_port=self._postgres.port, port=self.port)
        for name, text in {"pgbouncer.ini": settings, "users.txt": '"postgres" ""\n'}.items():
            (self.folder / name).write_text(text)
            (self.folder / name).chmod(0o644)  # Under root another user reads it, whatever the umask.
        self._serve(self._program, "pgbouncer.ini")

    def crash(self):
        if self.process:
            self.process.kill()
            self.process.wait()
