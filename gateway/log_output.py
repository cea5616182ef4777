"""Writes log lines to standard error on a thread, so that a reader who has stopped never holds up a call."""

import atexit
import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

_STANDARD_ERROR = 2
_MOST_WAITING = 10_000
_GATHER = 0.01  # seconds between writes, so that a busy gateway makes few of them


class LogOutput:
    def __init__(self, report_dropped: Callable[[int], None]) -> None:
        self.on_drop: Callable[[], None] = lambda: None
        self._report_dropped = report_dropped
        self._lines: deque[bytes] = deque()
        self._dropped = self._reported = 0
        self._has_lines = threading.Event()
        self._writing = threading.Lock()
        self._thread: threading.Thread | None = None

    def info(self, line: bytes) -> None:
        if len(self._lines) >= _MOST_WAITING:
            self._dropped += 1
            self.on_drop()
            return
        self._lines.append(line)
        if not self._has_lines.is_set():
            self._has_lines.set()
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name="log", daemon=True)
                self._thread.start()
                atexit.register(self.flush)

    warning = error = info

    def flush(self, patience: float = 1) -> None:
        """Give the lines that are waiting a moment to be written, before the process exits."""
        deadline = time.monotonic() + patience
        while (self._lines or self._writing.locked()) and time.monotonic() < deadline:
            time.sleep(_GATHER / 5)

    def _run(self) -> None:
        while self._has_lines.wait():
            self._has_lines.clear()
            with self._writing:
                _write(b"".join([self._lines.popleft() + b"\n" for _ in range(len(self._lines))]))
            if (dropped := self._dropped) > self._reported and len(self._lines) < _MOST_WAITING:
                self._report_dropped(dropped - self._reported)
                self._reported = dropped
            time.sleep(_GATHER)


def _write(data: bytes) -> None:
    with suppress(OSError):  # A full disk or a closed pipe must not stop the thread.
        while data:
            try:
                data = data[os.write(_STANDARD_ERROR, data) :]
            except BlockingIOError:
                select.select([], [_STANDARD_ERROR], [])
