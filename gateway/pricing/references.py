"""Notices input that a JSON request points at and does not carry: images, files, stored history and hosted tools."""

import re

_REFERENCE = re.compile(
    rb'"(?:(?:(?:image|audio|video|file)_url|file_id|previous_response_id|conversation|state_id|web_search_options)"'
    rb':(?!null).{4}|type":"(?:image|document|web_search|web_fetch|file_search|code_|mcp|item_reference))'
)
_ESCAPED_LETTER = re.compile(rb"\\u00(5[fF]|[67][0-9a-fA-F])")
_WHITE_SPACE = b" \t\r\n"
_OVERLAP = 48  # longer than any match, plus an escape that a chunk cuts in two


class References:
    def __init__(self) -> None:
        self._found = False
        self._tail = b""

    def feed(self, chunk: bytes) -> None:
        if not self._found:
            text = _ESCAPED_LETTER.sub(_letter, self._tail + chunk.translate(None, _WHITE_SPACE))
            self._found, self._tail = bool(_REFERENCE.search(text)), text[-_OVERLAP:]

    def finish(self) -> bool:
        self.feed(b"....")  # The pattern looks four bytes past a colon.
        return self._found


def _letter(escape: re.Match[bytes]) -> bytes:
    return bytes.fromhex(escape[1].decode())
