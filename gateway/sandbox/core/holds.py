"""Keeps replies back until a test releases them, from any thread."""

import asyncio
import threading
from concurrent.futures import Future
from fnmatch import fnmatchcase
from typing import Any

from starlette.types import Receive


class Holds:
    def __init__(self) -> None:
        self._path: str | None = None
        self._waiting: list[Future[None]] = []
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._waiting)

    def start(self, path: str) -> None:
        self._path = path

    def release(self, count: int | None) -> None:
        if count is not None and count < 0:
            raise ValueError("count must not be negative")
        with self._lock:
            if count is None:
                self._path = None
            for turn in self._waiting[:count]:
                turn.set_result(None)
            del self._waiting[:count]

    async def wait(self, path: str, receive: Receive) -> bool:
        """False if the caller left first. Watching for that lets a server stop while replies are held."""
        with self._lock:
            if self._path is None or not fnmatchcase(path, self._path):
                return True
            turn: Future[None] = Future()
            self._waiting.append(turn)
        released, left = asyncio.wrap_future(turn), asyncio.ensure_future(receive())
        either: list[asyncio.Future[Any]] = [released, left]
        try:
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            return released.done()
        finally:
            left.cancel()
            with self._lock:
                if turn in self._waiting:
                    self._waiting.remove(turn)
