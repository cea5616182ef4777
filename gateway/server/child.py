"""A command that shares this process's terminal, and gets the signals that are sent to this process."""

import os
import signal
from contextlib import suppress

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
        self._pid = os.posix_spawnp(command[0], command, environment, setsigmask=(), setsigdef=ignored_by_python)
        self._has_ended = False

    def send(self, number: int) -> None:
        if not self._has_ended:
            with suppress(ProcessLookupError):
                os.kill(self._pid, number)

    def wait(self) -> int:
        """Its exit status, as a shell would give it."""
        while not (ended := os.waitpid(self._pid, os.WNOHANG))[0]:
            number, from_terminal = _next_signal()
            if number != signal.SIGCHLD and not from_terminal:  # The terminal has signalled the command itself.
                self.send(number)
        self._has_ended = True
        status = os.waitstatus_to_exitcode(ended[1])
        return status if status >= 0 else 128 - status


def _next_signal() -> tuple[int, bool]:
    if hasattr(signal, "sigwaitinfo"):
        info = signal.sigwaitinfo(_awaited())
        number, may_be_typed = info.si_signo, info.si_code > 0
    else:  # macOS does not say who sent it.
        number, may_be_typed = signal.sigwait(_awaited()), os.isatty(0)
    return number, may_be_typed and signal.Signals(number).name in _FROM_KEYBOARD
