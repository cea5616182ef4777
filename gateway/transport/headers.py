"""Headers as they are on the wire: in order, with repeats, and as bytes."""

from collections.abc import Iterable

Headers = list[tuple[bytes, bytes]]

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer transfer-encoding "
    b"upgrade".split()
)


def header(headers: Headers, name: bytes) -> str:
    for other, value in headers:
        if other.lower() == name:
            return value.decode("latin-1")
    return ""


def without(headers: Headers, *names: bytes) -> Headers:
    return [pair for pair in headers if pair[0].lower() not in names]


def end_to_end(headers: Headers, keep: Iterable[bytes] = ()) -> Headers:
    """Without the headers that belong to one connection. `Connection` cannot remove those in `keep`."""
    passed, named = [], b""
    for pair in headers:
        name = pair[0].lower()
        if name not in _HOP_BY_HOP:
            passed.append(pair)
        elif name == b"connection" and pair[1].lower() not in (b"keep-alive", b"close"):
            named += b"," + pair[1]
    return without(passed, *{token.strip() for token in named.lower().split(b",")} - {*keep}) if named else passed
