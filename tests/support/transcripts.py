"""Runs the commands of a page of the manual in one shell, and compares what they print with what the page shows.

A `console` block has commands, which start with `$ ` and go on with `> `, each followed by its output. Any other block
is a file, whose name ends the sentence before it, as in "Save this as `policy.yaml`:".
"""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

_PORTS = ("8402", "8403", "9000")
_BLOCK = re.compile(r"([^\n]*)\n\n```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"^\$ (.*\n(?:> .*\n)*)((?:(?!\$ ).*\n)*)", re.MULTILINE)
_VARYING = {
    "<time>": r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?",
    "<id>": r"\b(?<!\.)([0-9a-f]{24}|[0-9a-f]{12}|(?<=Key )[0-9a-f]{8})\b",
}
_SEPARATOR = "\x1e"
_HELPERS = r"""
_next() { local status=$?; printf '\036'; return $status; }
_wait_for_server() { until grep -qs listening "$1" || ! kill -0 $! 2> /dev/null; do sleep 0.05; done; }
"""


@dataclass(frozen=True)
class Step:
    command: str
    shown: str = ""


def steps_of(page):
    blocks, steps = _BLOCK.findall(page), []
    assert 2 * len(blocks) == page.count("```"), "a block is indented, or has no empty line before it"
    for sentence, language, text in blocks:
        if language == "console":
            assert text.startswith("$ "), f"this output has no command:\n{text}"
            steps += [Step(command.replace("\n> ", "\n").strip(), shown) for command, shown in _COMMAND.findall(text)]
        else:
            name = re.search(r"`([\w.-]+)`:$", sentence)
            assert name, f"this block is neither commands nor a file, so nothing would check it:\n{text}"
            steps.append(Step(f"printf %s {shlex.quote(text)} > {name[1]}"))
    return steps


def outputs_of(steps, folder):
    """What each step prints, to standard output and standard error, with the documented ports put back."""
    with ExitStack() as stack:
        ports = {port: _free_port(stack) for port in _PORTS}
        script = _HELPERS + "".join(f"{_swap(_with_wait(step.command), ports)}\n_next\n" for step in steps)
        printed = _run(script, folder, ports)
    return _swap(printed, {free: port for port, free in ports.items()}).split(_SEPARATOR)


def differences(steps, outputs):
    outputs = outputs + ["(the shell never got here)"] * len(steps)
    return [
        f"$ {step.command}\n--- the page shows\n{step.shown}--- it printed\n{output}"
        for step, output in zip(steps, outputs, strict=False)
        if _masked(step.shown) != _masked(output)
    ]


def _masked(text):
    for mask, pattern in _VARYING.items():
        text = re.sub(pattern, mask, text)
    return [line.rstrip() for line in text.rstrip().splitlines()]


def _with_wait(command):
    """A reader gives a server a moment to start."""
    server = re.search(r"2> (\S+) &$", command)
    return f"{command}\n_wait_for_server {server[1]}" if server else command


def _swap(text, ports):
    return re.sub(
        r"(?:(?<=localhost:)|(?<=127\.0\.0\.1:)|(?<=port ))\d+", lambda port: ports.get(port[0], port[0]), text
    )


def _free_port(stack):
    """Linux lets a server listen on a port that stays bound here, and gives that port to nobody else meanwhile."""
    held = stack.enter_context(socket.socket())
    held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    held.bind(("127.0.0.1", 0))
    port = str(held.getsockname()[1])
    if sys.platform != "linux":
        held.close()
    return port


def _run(script, folder, ports):
    environment = {  # No secret, address or proxy of the person who runs the tests gets in.
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "HOME": str(folder),
        "CREDITGATE_PORT": ports["8402"],
        "CREDITGATE_ADMIN_PORT": ports["8403"],
    }
    with (folder / ".printed").open("w+") as printed:
        shell = subprocess.Popen(
            ["bash", "-c", f"{script}wait"],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=printed,
            stderr=printed,
            start_new_session=True,
        )
        try:
            shell.wait(120)  # A page that leaves a server running fails here.
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            shell.wait()
        printed.seek(0)
        return printed.read()
