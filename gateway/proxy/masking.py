"""Keeps a secret out of a reply, should the provider echo it. Lengths do not change."""

from gateway.providers.exchange import Headers, Reply
from gateway.proxy.tap import Tap

SHORTEST_SECRET = 8  # anything shorter would turn up in innocent text


def mask(data: bytes, secret: bytes) -> bytes:
    return data.replace(secret, b"*" * len(secret))


def mask_whole(reply: Reply, body: bytes, secret: bytes) -> tuple[Headers, bytes]:
    headers = [(name, mask(value, secret) if secret in value else value) for name, value in reply.headers]
    if not reply.header(b"content-encoding"):
        return headers, mask(body, secret)
    tap = Tap(reply)
    tap.feed(body)
    if (plain := tap.body) is None or secret not in plain:
        return headers, body
    headers = [header for header in headers if header[0].lower() not in (b"content-encoding", b"content-length")]
    return [*headers, (b"content-length", b"%d" % len(plain))], mask(plain, secret)


class StreamMask:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._held = b""

    def feed(self, chunk: bytes, *, last: bool) -> bytes:
        """Holds back only an ending that could be the start of the secret."""
        secret, data = self._secret, mask(self._held + chunk, self._secret)
        at = -1 if last else data.find(secret[:1], max(0, len(data) - len(secret) + 1))
        while at >= 0 and not secret.startswith(data[at:]):
            at = data.find(secret[:1], at + 1)
        data, self._held = (data, b"") if at < 0 else (data[:at], data[at:])
        return data
