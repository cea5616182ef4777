"""Notices what a JSON request holds besides text: images, audio, cache marks, and input that it only points at.

A first look counts each mark wherever in the body it is, which is quick and can only raise a hold. If that finds any
media, a closer look follows the formats' own structure, to take off what is really something else.
"""

import re

from msgspec import Struct

_MARKS = re.compile(
    rb'"(?:(?P<image>(?:image_url|inline_?[dD]ata)":(?=[^n])|type":"image")'
    rb'|(?P<audio>input_audio":)'
    rb'|(?P<document>type":"document")|(?P<source>type":"(?:url|base64)")'
    rb'|(?P<reasoning>type":"reasoning")|(?P<carried>encrypted_content":")'
    rb'|(?P<cache>cache_control":)|(?P<long_cache>ttl":"[0-9]{1,2}h)'
    rb"|(?P<reference>(?:(?:audio|video|file)_url|file_(?:id|data|uri)|file(?:Data|Uri)|previous_(?:response|message)_id"
    rb'|conversation|state_id|web_search_options|cached_?[cC]ontent|continuation_?[tT]oken)":(?=[^n])'
    rb'|(?:prompt|audio)":\{"(?:id|version|variables)"|mime_?[tT]ype":"(?=......)(?!image/)'
    rb'|type":"(?:web_search|web_fetch|file_search|code_|mcp|item_reference|container_upload)))'
)
_ESCAPED = re.compile(rb"\\u00([3-7][0-9a-fA-F])")
_WHITE_SPACE = b" \t\r\n"
_OVERLAP = 200  # This is longer than any mark, even with every letter escaped.


class Contents(Struct, frozen=True):
    marks: dict[str | None, int] = {}
    image_bytes: int = 0  # How much of the body its images take up.

    def count(self, mark: str) -> int:
        return self.marks.get(mark, 0)

    @property
    def images(self) -> int:
        return self.count("image")

    @property
    def has_references(self) -> bool:
        """Whether it has input that only the context window bounds."""
        if not self.marks:
            return False
        has_file = self.count("document") and self.count("source")  # A document of plain text is bounded by its bytes.
        # An earlier turn's reasoning is read from the provider's store, unless the request carries it.
        return bool(
            self.count("reference")
            or self.count("audio")
            or has_file
            or self.count("reasoning") > self.count("carried")
        )


class MarkCounter:
    def __init__(self) -> None:
        self._counts: dict[str | None, int] = {}
        self._tail = b""

    def feed(self, chunk: bytes) -> None:
        text, end = _ESCAPED.sub(_unescaped, self._tail + chunk.translate(None, _WHITE_SPACE)), 0
        for mark in _MARKS.finditer(text):
            self._counts[mark.lastgroup] = self._counts.get(mark.lastgroup, 0) + 1
            end = mark.end()
        self._tail = text[max(end, len(text) - _OVERLAP) :]

    def finish(self) -> Contents:
        self.feed(b"......")  # Some marks look a few bytes ahead.
        return Contents(self._counts)


def _unescaped(escape: re.Match[bytes]) -> bytes:
    character = bytes.fromhex(escape[1].decode())
    return character if character.isalnum() or character == b"_" else escape[0]
