"""Structured logging: readable on a terminal, one JSON object a line otherwise."""

import asyncio
import logging
import sys
import time
from contextlib import suppress
from typing import Any

import msgspec
import structlog
from structlog.typing import EventDict

from gateway.clock import timestamp

log: structlog.typing.FilteringBoundLogger = structlog.get_logger()

_encode = msgspec.json.Encoder(decimal_format="number", enc_hook=str).encode


def configure_logging(level: int = logging.INFO) -> None:
    if sys.stderr.isatty():
        console = structlog.dev.ConsoleRenderer(pad_event_to=10, sort_keys=False)
        structlog.configure([_stamp, _escape, console], logger_factory=structlog.WriteLoggerFactory(sys.stderr))
    else:
        structlog.configure([_stamp, _as_json], logger_factory=_Lines)
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(level), cache_logger_on_first_use=True)
    logging.basicConfig(level=logging.WARNING, handlers=[_LibraryHandler()], force=True)


class _Lines:
    """Gathers the lines of one turn of the event loop into one write."""

    def __init__(self, *_: object) -> None:
        self._lines: list[bytes] = []

    def info(self, line: bytes) -> None:
        self._lines.append(line)
        if len(self._lines) == 1:
            try:
                asyncio.get_running_loop().call_soon(self._write)
            except RuntimeError:
                self._write()

    def warning(self, line: bytes) -> None:
        self._lines.append(line)
        self._write()

    error = warning

    def _write(self) -> None:
        lines, self._lines = self._lines, []
        if lines:
            with suppress(OSError, ValueError):  # a full disk or a closed pipe must not fail a call
                sys.stderr.buffer.write(b"\n".join(lines) + b"\n")
                sys.stderr.buffer.flush()


def _stamp(_: Any, level: str, event: EventDict) -> EventDict:
    event["level"] = level
    event["timestamp"] = timestamp(int(time.time()))
    return event


def _as_json(_: Any, level: str, event: EventDict) -> bytes:
    return _encode(event)


def _escape(_: Any, level: str, event: EventDict) -> EventDict:
    """Keep callers' text from moving the cursor or forging a line."""
    return {name: text if (text := str(value)).isprintable() else ascii(text) for name, value in event.items()}


def fault(error: BaseException) -> str:
    """An unexpected error's type and place. Its message is left out, as it may quote a secret."""
    frame = error.__traceback__
    while frame and frame.tb_next:
        frame = frame.tb_next
    place = f" at {frame.tb_frame.f_code.co_filename}:{frame.tb_lineno}" if frame else ""
    return type(error).__name__ + place


class _LibraryHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage().strip().partition("\n")[0]
        # Returning early is how an ASGI app breaks off a reply; the decision's own line reports that.
        if "without completing" not in message:
            error = record.exc_info[1] if record.exc_info else None
            log.warning(message, source=record.name, **({"fault": fault(error)} if error else {}))
