"""A TCP link in front of a test PostgreSQL, which is as slow as a network and can fail as one does.

`python -m tests.support.link URL --round-trip 0.02` runs one as a process. Its first line is JSON with its `url`
and the `round_trip` in seconds that `SELECT 1` really takes through it.
"""

import argparse
import asyncio
import json
import selectors
import signal
import statistics
import threading
import time
from collections import deque
from urllib.parse import urlsplit

import psycopg

_READY_FOR_QUERY = b"Z\0\0\0\x05"  # With one byte of status, this ends every answer.


class Link:
    """Open it with `with` or `async with`. It has its own thread, so a caller that blocks does not stop it.

    round_trip          The delay in seconds, half each way. It may be changed at any time.
    round_trips         How often a client has sent first, or after it had received. It may be reset.
    commits             How many commits clients have sent, whether or not they passed.
    lose_commit_answer  Set it, and the next commit runs but its connection breaks in place of the answer.
    """

    def __init__(self, url, round_trip=0.0):
        self.target = urlsplit(url)
        self.round_trip = round_trip
        self.round_trips = self.commits = 0
        self.lose_commit_answer = False
        self.connections = set()
        self.is_down = self.is_hung = False
        self._will_hold = self._will_drop_client = False
        self._held = []

    def __enter__(self):
        # epoll and uvloop round a timer to whole milliseconds, which is all the delay of a 2 ms link. select does not.
        self._loop = asyncio.SelectorEventLoop(selectors.SelectSelector())
        self._thread = threading.Thread(target=self._loop.run_forever, name="link", daemon=True)
        self._thread.start()
        self._server = self._run(self._loop.create_server(lambda: _Connection(self).client, "127.0.0.1", 0))
        user, at, _ = self.target.netloc.rpartition("@")
        address = f"{user}{at}127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self.url = self.target.geturl().replace(self.target.netloc, address, 1)
        return self

    def __exit__(self, *_):
        self._run(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def __aenter__(self):
        return self.__enter__()

    async def __aexit__(self, *_):
        self.__exit__()

    def cut(self):
        """Breaks every connection, and each new one until `mend`. A commit that is held back can still land."""
        self._run(self._cut())

    def hang(self):
        """Passes nothing until `mend`, and loses nothing."""
        self.is_hung = True

    def mend(self):
        self._run(self._mend())

    def hold_next_commit(self, *, drop_client=True):
        """Keeps the next commit from the server until `release_commit`. Its client is dropped, or left waiting."""
        self._will_drop_client, self._will_hold = drop_client, True

    @property
    def is_holding_commit(self):
        return bool(self._held)

    def release_commit(self):
        """Lets the commits that are held go on, and returns how many there were once the server has answered them."""
        return self._run(self._release())

    def see_commit(self, connection):
        self.commits += 1
        if self._will_hold:
            self._will_hold = False
            connection.hold(drop_client=self._will_drop_client)
            self._held.append(connection)
        elif self.lose_commit_answer:
            self.lose_commit_answer = False
            connection.loses_answer = True

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(30)

    async def _cut(self):
        self.is_down = True
        for connection in [*self.connections]:
            connection.client.drop()
            if not connection.late_answer:
                connection.server.drop()

    async def _mend(self):
        self.is_down = self.is_hung = False
        for connection in [*self.connections]:
            connection.client.flush()
            connection.server.flush()

    async def _release(self):
        self._will_hold = False
        held, self._held = self._held, []
        await asyncio.gather(*(connection.release() for connection in held))
        return len(held)

    async def _close(self):
        self._server.close()
        self.is_down = True
        while self.connections or len(asyncio.all_tasks()) > 1:
            for connection in [*self.connections]:
                connection.client.drop()
                connection.server.drop()
            await asyncio.sleep(0.001)


def _is_commit(data):
    """Whether these bytes, with which a client begins its turn, begin a commit."""
    if not data.startswith(b"Q"):
        return False
    calls_it = b"creditgate_commit(" in data and b"FUNCTION creditgate_commit(" not in data
    return calls_it or data.startswith(b"COMMIT\0", 5)


class _Connection:
    """One client and its own connection to the server."""

    def __init__(self, link):
        self.link = link
        self.client = _End(link, self._client_came, self._from_client, self._client_left)
        self.server = _End(link, lambda: None, self._from_server, self._server_left)
        self.loses_answer = False
        self.late_answer = None  # This is a future from when a commit is held until the server answers it.
        self._is_new_turn = True
        self._tail = b""

    def hold(self, *, drop_client):
        self.server.is_paused = True
        self.late_answer = asyncio.get_running_loop().create_future()
        if drop_client:
            self.client.drop()

    async def release(self):
        self.server.is_paused = False
        self.server.flush()
        if self.late_answer:
            await self.late_answer

    def _client_came(self):
        self.link.connections.add(self)
        self._dialling = asyncio.create_task(self._dial())

    async def _dial(self):
        target = self.link.target
        try:
            if self.link.is_down:
                raise ConnectionRefusedError
            await asyncio.get_running_loop().create_connection(lambda: self.server, target.hostname, target.port)
        except OSError:
            self.client.drop()
            self.server.connection_lost(None)

    def _from_client(self, data):
        if self._is_new_turn:
            self._is_new_turn = False
            self.link.round_trips += 1
            if _is_commit(data):
                self.link.see_commit(self)
        self.server.send(data)

    def _from_server(self, data):
        self._is_new_turn = True
        if not self.loses_answer:
            self.client.send(data)
        if self.loses_answer or self.late_answer:
            # Rows can come before the commit is made, so only the end of the answer shows that it was.
            self._tail = (self._tail + data)[-6:]
            if self._tail[:-1] == _READY_FOR_QUERY:
                self._commit_answered()

    def _commit_answered(self):
        if self.late_answer:
            self.late_answer.set_result(None)
            self.late_answer = None
        if self.loses_answer or self.client.is_gone:
            self.server.drop()

    def _client_left(self):
        if not self.late_answer:  # A server that saw its client leave might give up the commit.
            self.server.send(None)
        self._forget_if_over()

    def _server_left(self):
        self._commit_answered()
        self.client.send(None)
        self._forget_if_over()

    def _forget_if_over(self):
        if self.client.is_gone and self.server.is_gone:
            self.link.connections.discard(self)


class _End(asyncio.Protocol):
    """One socket, and what is on its way to it."""

    def __init__(self, link, came, received, left):
        self._link, self._came, self._received, self._left = link, came, received, left
        self._transport = self._timer = None
        self._waiting = deque()
        self._is_dropped = self.is_paused = self.is_gone = False

    def connection_made(self, transport):
        self._transport = transport
        self._came()
        self.drop() if self._is_dropped else self.flush()

    def data_received(self, data):
        self._received(data)

    def connection_lost(self, error):
        self.is_gone = self._is_dropped = True
        self._left()

    def drop(self):
        self._is_dropped = True
        if self._transport and not self.is_gone:
            self._transport.abort()

    def send(self, data):
        """None closes the socket, after whatever is ahead of it."""
        self._waiting.append((time.monotonic() + self._link.round_trip / 2, data))
        self.flush()

    def flush(self):
        if self._timer or self._is_dropped or self.is_paused or self._link.is_hung or not self._transport:
            return
        while self._waiting:
            due, data = self._waiting[0]
            if due > time.monotonic():
                self._timer = asyncio.get_running_loop().call_at(due, self._wake)
                return
            self._waiting.popleft()
            self._transport.close() if data is None else self._transport.write(data)

    def _wake(self):
        self._timer = None
        self.flush()


def measure_round_trip(url, times=25):
    """The median time of `SELECT 1`, in seconds."""
    with psycopg.connect(url, autocommit=True, prepare_threshold=None) as connection:

        def once():
            began = time.perf_counter()
            connection.execute("SELECT 1")
            return time.perf_counter() - began

        return statistics.median(once() for _ in range(times))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="the PostgreSQL or PgBouncer behind the link")
    parser.add_argument("--round-trip", type=float, default=0.0, metavar="SECONDS")
    options = parser.parse_args()
    stops = {signal.SIGINT, signal.SIGTERM}
    signal.pthread_sigmask(signal.SIG_BLOCK, stops)
    with Link(options.url, options.round_trip) as link:
        print(json.dumps({"url": link.url, "round_trip": measure_round_trip(link.url)}), flush=True)
        signal.sigwait(stops)


if __name__ == "__main__":
    main()
