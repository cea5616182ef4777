"""Notices what a JSON request holds besides text: images, audio, cache marks, and input that it only points at.

A mark counts wherever in the body it is, which can only raise a hold.
"""

import re
from collections import Counter

from msgspec import Struct

# Each alternative ends within a few bytes of its colon, so that the overlap between chunks covers it.
_MARKS = re.compile(
    rb'"(?:(?P<image>(?:image_url|inline_?[dD]ata)":(?=[^n])|type":"image")'
    rb'|(?P<audio>input_audio":)'
    rb'|(?P<reasoning>type":"reasoning")|(?P<carried>encrypted_content":")'
    rb'|(?P<cache>cache_control":)'
    rb'|(?P<long_cache>ttl":"[0-9]{1,2}h)'
    rb"|(?P<reference>(?:(?:audio|video|file)_url|file_(?:id|data|uri)|file(?:Data|Uri)|previous_(?:response|message)_id"
    rb'|conversation|state_id|web_search_options|cached_?[cC]ontent|continuation_?[tT]oken)":(?=[^n])'
    rb'|(?:prompt|audio)":\{"(?:id|version|variables)"|mime_?[tT]ype":"(?=......)(?!image/)'
    rb'|type":"(?:document|web_search|web_fetch|file_search|code_|mcp|item_reference|container_upload)))'
)
_ESCAPED = re.compile(rb"\\u00([3-7][0-9a-fA-F])")
_WHITE_SPACE = b" \t\r\n"
_OVERLAP = 200  # This is longer than any mark, even with every letter escaped.


class Contents(Struct, frozen=True):
    images: int = 0
    image_bytes: int = 0  # How much of the body they take up.
    has_audio: bool = False
    has_references: bool = False  # Only the context window bounds such input.
    marks_cache: bool = False
    marks_long_cache: bool = False


class ContentsReader:
    def __init__(self) -> None:
        self._counts: Counter[str | None] = Counter()
        self._tail = b""

    def feed(self, chunk: bytes) -> None:
        text, end = _ESCAPED.sub(_unescaped, self._tail + chunk.translate(None, _WHITE_SPACE)), 0
        for mark in _MARKS.finditer(text):
            self._counts[mark.lastgroup] += 1
            end = mark.end()
        self._tail = text[max(end, len(text) - _OVERLAP) :]

    def finish(self) -> Contents:
        self.feed(b"......")  # Some marks look a few bytes ahead.
        counts = self._counts
        # An earlier turn's reasoning is read from the provider's store, unless the request carries it.
        has_references = counts["reference"] + counts["audio"] > 0 or counts["reasoning"] > counts["carried"]
        return Contents(
            counts["image"], 0, counts["audio"] > 0, has_references, counts["cache"] > 0, counts["long_cache"] > 0
        )


def _unescaped(escape: re.Match[bytes]) -> bytes:
    character = bytes.fromhex(escape[1].decode())
    return character if character.isalnum() or character == b"_" else escape[0]
