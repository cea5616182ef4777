"""Keeps a secret out of a reply, should the provider echo it."""

from typing import Protocol

from gateway.transport.headers import Headers, without
from gateway.transport.inflating import Inflater

_MOST_HELD = 1_048_576


class Echoed(Exception):
    """The secret is in a compressed stream, where it cannot be replaced. The reply must break off."""


def mask(data: bytes, secrets: list[bytes]) -> bytes:
    """The length does not change."""
    for secret in secrets:
        data = data.replace(secret, b"*" * len(secret))
    return data


def mask_headers(headers: Headers, secrets: list[bytes]) -> Headers:
    values = b"\n".join([value for _, value in headers])
    return headers if mask(values, secrets) == values else [(name, mask(value, secrets)) for name, value in headers]


def mask_whole(headers: Headers, body: bytes, secrets: list[bytes]) -> tuple[Headers, bytes]:
    """A compressed body stays as it is, unless it holds a secret: then it is sent decoded."""
    headers, inflater = mask_headers(headers, secrets), Inflater.of(headers)
    if inflater is None:
        return headers, mask(body, secrets)
    try:
        for own in stream_masks(headers, secrets):
            own.feed(body, last=True)
    except Echoed:
        body = mask(b"".join(inflater.feed(body)), secrets)
        headers = [*without(headers, b"content-encoding", b"content-length"), (b"content-length", b"%d" % len(body))]
    return headers, body


class Filter(Protocol):
    def feed(self, chunk: bytes, *, last: bool) -> bytes: ...


def stream_masks(headers: Headers, secrets: list[bytes]) -> list[Filter]:
    return [
        CompressedMask(secret, inflater) if (inflater := Inflater.of(headers)) else StreamMask(secret)
        for secret in secrets
    ]


class StreamMask:
    def __init__(self, secret: bytes) -> None:
        self._secret, self._stars = secret, b"*" * len(secret)
        self._held = b""

    def feed(self, chunk: bytes, *, last: bool) -> bytes:
        """Holds back only an ending that could be the start of the secret."""
        data = (self._held + chunk).replace(self._secret, self._stars)
        if data.endswith(b"\n") and b"\n" not in self._secret:  # As nearly every event does.
            self._held = b""
            return data
        self._held = b"" if last else _opening(data, self._secret)
        return data[: len(data) - len(self._held)]


class CompressedMask:
    """Passes each compressed chunk untouched, once it is known to hold no part of the secret."""

    def __init__(self, secret: bytes, inflater: Inflater) -> None:
        self._secret = secret
        self._inflater = inflater
        self._opening = b""
        self._held = b""

    def feed(self, chunk: bytes, *, last: bool) -> bytes:
        decoded = 0
        for plain in self._inflater.feed(chunk):
            decoded += len(plain)
            plain = self._opening + plain
            if self._secret in plain:
                raise Echoed
            self._opening = _opening(plain, self._secret)
        if last or not (self._opening and self._inflater.readable):
            cleared, self._held = self._held + chunk, b""
        elif len(self._opening) <= decoded:  # it began in this chunk
            cleared, self._held = self._held, chunk
        elif len(self._held) < _MOST_HELD:
            cleared, self._held = b"", self._held + chunk
        else:
            raise Echoed
        return cleared


def _opening(data: bytes, secret: bytes) -> bytes:
    """The longest ending of the data that the secret starts with."""
    at = data.find(secret[:1], max(0, len(data) - len(secret) + 1))
    while at >= 0 and not secret.startswith(data[at:]):
        at = data.find(secret[:1], at + 1)
    return b"" if at < 0 else data[at:]
