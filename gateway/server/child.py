"""A command that shares this process's terminal, and gets the signals that are sent to this process."""

import asyncio
import os
import signal
import time
from contextlib import suppress

import psutil

_PASSED_ON = ("SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR1", "SIGUSR2")
_FROM_KEYBOARD = ("SIGINT", "SIGQUIT")


def _awaited() -> list[signal.Signals]:
    return [signal.Signals[name] for name in (*_PASSED_ON, "SIGCHLD")]


def hold_signals() -> None:
    """Call this before any thread starts. Only `Child.wait` takes them then, so none can cut the cleaning up short."""
    signal.signal(signal.SIGCHLD, lambda *_: None)  # Some systems drop a signal that has no handler.
    signal.pthread_sigmask(signal.SIG_BLOCK, _awaited())


class Child:
    def __init__(self, command: list[str], environment: dict[str, str]) -> None:
        ignored_by_python = signal.SIGPIPE, signal.SIGXFSZ
        pid = os.posix_spawnp(command[0], command, environment, setsigmask=(), setsigdef=ignored_by_python)
        self._process = psutil.Process(pid)

    async def stop(self, patience: float) -> None:
        """Also stops all that it has started, as a shell's loop may be in a process of its own."""
        left, deadline = _with_descendants([self._process]), time.monotonic() + patience
        _send(left, signal.SIGTERM)
        while (left := [own for own in left if _is_alive(own)]) and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        _send(_with_descendants(left), signal.SIGKILL)

    def wait(self) -> int:
        """Its exit status, as a shell would give it."""
        while not (ended := os.waitpid(self._process.pid, os.WNOHANG))[0]:
            number, from_terminal = _next_signal()
            if number != signal.SIGCHLD and not from_terminal:  # The terminal has signalled the command itself.
                _send([self._process], number)
        status = os.waitstatus_to_exitcode(ended[1])
        return status if status >= 0 else 128 - status


def _with_descendants(processes: list[psutil.Process]) -> list[psutil.Process]:
    found = list(processes)
    for process in processes:
        with suppress(psutil.Error):
            found += process.children(recursive=True)
    return found


def _send(processes: list[psutil.Process], number: int) -> None:
    for process in processes:
        with suppress(psutil.Error):  # It has ended, or is another user's.
            process.send_signal(number)


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _next_signal() -> tuple[int, bool]:
    if hasattr(signal, "sigwaitinfo"):
        info = signal.sigwaitinfo(_awaited())
        number, may_be_typed = info.si_signo, info.si_code > 0
    else:  # macOS does not say who sent it.
        number, may_be_typed = signal.sigwait(_awaited()), os.isatty(0)
    return number, may_be_typed and signal.Signals(number).name in _FROM_KEYBOARD
