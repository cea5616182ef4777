"""Structured logging: readable on a terminal, one JSON object a line otherwise."""

import logging
import sys
import time
from typing import Any

import msgspec
import structlog
from structlog.typing import EventDict

from gateway.clock import timestamp
from gateway.log_output import LogOutput

log: structlog.typing.FilteringBoundLogger = structlog.get_logger()

_encode = msgspec.json.Encoder(decimal_format="number", enc_hook=str).encode


def configure_logging(level: int = logging.INFO) -> None:
    if sys.stderr.isatty():
        processors: list[Any] = [
            _stamp,
            _escape,
            structlog.dev.ConsoleRenderer(pad_event_to=10, sort_keys=False),
            _as_bytes,
        ]
    else:
        processors = [_stamp, _as_json]
    structlog.configure(
        processors,
        logger_factory=lambda *_: output,
        wrapper_class=structlog.make_filtering_bound_logger(level),
        cache_logger_on_first_use=True,
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_LibraryHandler()], force=True)


def _dropped_line(count: int) -> None:
    log.warning("log lines dropped, as standard error was not being read", count=count)


output = LogOutput(_dropped_line)


def _as_bytes(_: Any, level: str, line: Any) -> Any:
    return (line.encode(errors="replace"),), {}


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
