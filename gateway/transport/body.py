"""A request's body, kept so that it can be priced first and sent more than once. A large one waits on disk."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from copy import copy
from typing import IO, ClassVar

from starlette.types import Receive

from gateway.refusal import Refusal

LARGEST = 150_000_000
_IN_MEMORY = 262_144
_ALL_TOGETHER = 4_000_000_000
_CHUNK = 262_144


class HungUp(Exception):
    """The caller left before its request was complete."""


class Body:
    __slots__ = ("_file", "_is_received", "data", "size")

    _kept: ClassVar = [0]  # The bytes that all bodies have on disk.

    def __init__(self) -> None:
        self.data = b""  # All of it, unless it is `spooled`.
        self.size = 0
        self._file: IO[bytes] | None = None
        self._is_received = False

    @property
    def spooled(self) -> bool:
        return self._file is not None

    async def receive(self, receive: Receive, declared: bytes, on_chunk: Callable[[bytes], None] | None = None) -> None:
        if declared.isdigit() and float(declared) > LARGEST:
            raise _too_large()
        while not self._is_received:
            message = await receive()
            if message["type"] != "http.request":
                raise HungUp
            if chunk := message.get("body", b""):
                if on_chunk:
                    on_chunk(chunk)
                await self._add(chunk)
            self._is_received = not message.get("more_body")

    async def _add(self, chunk: bytes) -> None:
        if self._file is None and self.size + len(chunk) <= _IN_MEMORY:
            self.data += chunk
            self.size += len(chunk)
            return
        if self.size + len(chunk) > LARGEST:
            raise _too_large()
        try:
            if self._kept[0] > _ALL_TOGETHER:
                raise OSError
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                chunk, self.data, self.size = self.data + chunk, b"", 0
            self.size += len(chunk)
            self._kept[0] += len(chunk)
            await asyncio.to_thread(_write, self._file, chunk)
        except OSError:
            raise Refusal("overloaded", "The gateway has no room for another large request just now.") from None

    async def chunks(self, start: int = 0, end: int | None = None) -> AsyncIterator[bytes]:
        end = self.size if end is None else end
        if self._file is None:
            yield self.data[start:end]
            return
        for offset in range(start, end, _CHUNK):
            self._file.seek(offset)
            yield self._file.read(min(_CHUNK, end - offset))  # It was just written, so it is in the page cache.
            await asyncio.sleep(0)

    async def whole(self) -> bytes:
        return b"".join([chunk async for chunk in self.chunks()])

    async def splice(self, splices: list[tuple[int, int, bytes]]) -> None:
        """Put new bytes in place of those between each pair of offsets. The pairs come in order."""
        old, at = copy(self), 0
        self.data, self.size, self._file = b"", 0, None
        try:
            for start, end, data in [*splices, (old.size, old.size, b"")]:
                async for chunk in old.chunks(at, start):
                    await self._add(chunk)
                await self._add(data)
                at = end
        finally:
            old.close()

    def close(self) -> None:
        if self._file is not None:
            self._kept[0] -= self.size
            with suppress(OSError):
                self._file.close()
            self._file = None


def _write(file: IO[bytes], chunk: bytes) -> None:
    file.write(chunk)
    file.flush()


def _too_large() -> Refusal:
    return Refusal("too_large", f"The request is larger than {LARGEST // 1_000_000} MB.")
