"""Measures how much of a request is inline images, which are billed by their pixels and not by their bytes.

Only the places where a format puts images count, as anywhere else the same bytes would be billed as text.
"""

from msgspec import structs

from gateway.pricing.fields import Fields
from gateway.pricing.json_scanner import JsonScanner, Large

_PARTS = ("messages.*.content.*", "messages.*.content.*.content.*", "input.*.content.*", "input.*.output.*")
_IMAGE_DATA = (
    *(f"{part}.{data}" for part in _PARTS for data in ("image_url", "image_url.url", "source.data")),
    *(f"contents.*.parts.*.{name}.data" for name in ("inlinedata", "inline_data")),
)


class ImageMeasurer:
    def __init__(self) -> None:
        self._scanner = JsonScanner(frozenset(f"{path}.length" for path in _IMAGE_DATA))
        self.feed = self._scanner.feed

    def taken_off(self, fields: Fields) -> Fields:
        found = Fields(self._scanner.finish() or ())
        texts = [value for path in _IMAGE_DATA for value in found.readings(path) if isinstance(value, Large)]
        size = sum(text.length for text in texts if text.items is None)
        return structs.replace(fields, contents=structs.replace(fields.contents, image_bytes=size))
