"""A second pass over a request that seems to have media in it, by the formats' own structure.

An image is billed by its pixels, so its bytes are not text. That holds only where a format puts images. And a name
such as `file_id` means nothing in the caller's own data, such as a tool's schema.
"""

from collections import Counter

from msgspec import structs

from gateway.pricing.contents import Contents, MarkCounter
from gateway.pricing.fields import Fields
from gateway.pricing.json_scanner import RAW, JsonScanner, Large

_PARTS = ("messages.*.content.*", "messages.*.content.*.content.*", "input.*.content.*", "input.*.output.*")
_IMAGE_DATA = (
    *(f"{part}.{data}" for part in _PARTS for data in ("image_url", "image_url.url", "source.data")),
    *(f"contents.*.parts.*.{name}.data" for name in ("inlinedata", "inline_data")),
)
_CALLERS_DATA = (
    *("metadata", "response_format", "text.format", "output_config.format", "messages.*.content.*.input"),
    *(
        f"tools.*.{name}"
        for name in ("function", "parameters", "input_schema", "functiondeclarations", "function_declarations")
    ),
    *(
        f"contents.*.parts.*.{name}"
        for name in (
            "functioncall.args",
            "function_call.args",
            "functionresponse.response",
            "function_response.response",
        )
    ),
    *(f"generation{gap}config.response{gap}{kind}schema" for gap in ("", "_") for kind in ("", f"json{gap}")),
)
_NAMES = frozenset([*(f"{path}.length" for path in _IMAGE_DATA), *(f"{path}.{RAW}" for path in _CALLERS_DATA)])


class CloserLook:
    def __init__(self) -> None:
        self._in_callers_data = MarkCounter()
        self._scanner = JsonScanner(_NAMES, self._in_callers_data.feed)
        self.feed = self._scanner.feed

    def applied_to(self, fields: Fields) -> Fields:
        if (members := self._scanner.finish()) is None:
            return fields
        texts = [value for path in _IMAGE_DATA for value in Fields(members).readings(path) if isinstance(value, Large)]
        marks = Counter(fields.contents.marks) - Counter(self._in_callers_data.finish().marks)
        return structs.replace(
            fields, contents=Contents(marks, sum(text.length for text in texts if text.items is None))
        )
