"""The transport to real providers. It sends exactly what it is given: no cookie, redirect or header of its own."""

from gateway.transport.interface import Destination, Outgoing, Response, Unsendable
from gateway.transport.pool import Pool
from gateway.transport.websocket import open_websocket

_CONTROLS = bytes([*range(9), *range(10, 32), 127])  # The tab is allowed.
_SET_HERE = frozenset((b"host", b"content-length", b"expect"))
_USUALLY_BODILESS = ("GET", "HEAD", "OPTIONS", "TRACE")


class HttpClient:
    def __init__(self) -> None:
        self._pools: dict[Destination, Pool] = {}

    async def send(self, request: Outgoing) -> Response:
        destination = request.destination
        pool = self._pools.get(destination) or self._pools.setdefault(destination, Pool(destination))
        headers = [pair for pair in request.headers if pair[0] not in _SET_HERE]
        fields = [*map(b": ".join, headers)]
        target = b"%s?%s" % (request.path.encode(), request.query) if request.query else request.path.encode()
        # Servers let no such request in, but one slip would smuggle an unpriced call past the guard.
        if len(text := b"".join(fields) + target) != len(text.translate(None, _CONTROLS)) or b" " in target:
            raise Unsendable
        if request.subprotocols is not None:
            return await open_websocket(pool, target, headers, request.subprotocols, destination.timeout)
        if request.body.size or request.method not in _USUALLY_BODILESS:
            fields.append(b"content-length: %d" % request.body.size)
        line = b"%s %s%s HTTP/1.1\r\n" % (request.method.encode(), pool.target_prefix, target)
        head = line + pool.own_headers + b"\r\n".join([*fields, b"\r\n"])
        connection = pool.take() or await pool.connect()
        return await connection.exchange(head, request.body, destination.timeout, bodiless=request.method == "HEAD")

    def close(self) -> None:
        while self._pools:
            self._pools.popitem()[1].close()
