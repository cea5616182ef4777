"""A TCP relay in front of the test PostgreSQL, which can fail as a network does."""

import asyncio
from contextlib import suppress

from psycopg.conninfo import conninfo_to_dict


class Relay:
    def __init__(self, url):
        self._target = conninfo_to_dict(url)
        self._writers = set()
        self._flowing = asyncio.Event()
        self._down = False
        self.lose_commit_answer = False

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        port = self._server.sockets[0].getsockname()[1]
        self.url = f"postgresql://postgres@127.0.0.1:{port}/{self._target['dbname']}"
        self.mend()
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.mend()
        self.cut()

    def cut(self):
        self._down = True
        for writer in self._writers:
            writer.close()

    def hang(self):
        self._flowing.clear()

    def mend(self):
        self._down = False
        self._flowing.set()

    async def _serve(self, from_client, to_client):
        if self._down:
            to_client.close()
            return
        socket_file = f"{self._target['host']}/.s.PGSQL.{self._target.get('port', 5432)}"
        from_server, to_server = await asyncio.open_unix_connection(socket_file)
        self._writers |= {to_client, to_server}
        await asyncio.gather(self._pump(from_client, to_server), self._pump(from_server, to_client))

    async def _pump(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                await self._flowing.wait()
                if self.lose_commit_answer and data.startswith(b"C\0\0\0\x0bCOMMIT\0"):
                    self.lose_commit_answer = False
                    break
                if not writer.is_closing():
                    writer.write(data)
        writer.close()
        self._writers.discard(writer)
