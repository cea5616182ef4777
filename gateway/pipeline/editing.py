"""Changes a few values in a JSON body of any size. Every other byte stays as the caller sent it."""

from codecs import BOM_UTF8

from gateway.documents import encode_json
from gateway.pricing.json_scanner import JsonScanner
from gateway.pricing.output_limits import Edit
from gateway.refusal import Refusal
from gateway.transport.body import Body

Splice = tuple[int, int, bytes]  # What goes in place of the bytes between two offsets.


async def edit_body(body: Body, edits: list[Edit]) -> None:
    for path, value in edits:
        await body.splice(await _splices(body, 0, body.size, path.split("."), value))


async def _splices(body: Body, start: int, end: int, path: list[str], value: object) -> list[Splice]:
    """If the member is there more than once, each is changed."""
    name, rest = path[0], path[1:]
    scanner = JsonScanner(frozenset([name.casefold()]))
    async for chunk in body.chunks(start, end):
        scanner.feed(b"   " + chunk[3:] if not scanner.opened_at and chunk.startswith(BOM_UTF8) else chunk)
    nested = value
    for step in reversed(rest):
        nested = {step: nested}
    if scanner.finish() is None and start == 0:
        raise Refusal("bad_request", f"The gateway cannot set `{'.'.join(path)}` in this body. Set it in the request.")
    if scanner.finish() is None or not scanner.opened_at:  # What should be an object is null, say.
        return [(start, end, encode_json({name: nested}))]
    splices: list[Splice] = []
    for found, begins, ends in scanner.spans:
        if found == name:
            span = start + begins, start + ends
            splices += await _splices(body, *span, rest, value) if rest else [(*span, encode_json(value))]
    opened = start + scanner.opened_at
    return splices or [(opened, opened, encode_json({name: nested})[1:-1] + b"," * (scanner.count > 0))]
