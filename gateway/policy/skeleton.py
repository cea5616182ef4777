"""A JSON document with its long strings cut short, so that one of any size is read in bounded memory."""

import re

LONGEST_STRING = 512
LARGEST_SKELETON = 2_000_000

_STRING_PART = re.compile(rb'(?:[^"\\]++|\\.)*+', re.DOTALL)
_SHORT_STRINGS = re.compile(rb'(?:[^"]++|"(?:[^"\\]|\\.){0,%d}+")*+' % LONGEST_STRING, re.DOTALL)
_CUT = "…".encode()


class Skeleton:
    def __init__(self) -> None:
        self.text = bytearray()
        self._string: bytearray | None = None  # the start of the string that is open
        self._escape = b""

    @property
    def complete(self) -> bool:
        """Whether `text` stands for all that was fed."""
        return len(self.text) <= LARGEST_SKELETON and self._string is None

    def feed(self, chunk: bytes) -> None:
        chunk, self._escape = self._escape + chunk, b""
        at = 0
        while at < len(chunk) and len(self.text) <= LARGEST_SKELETON:
            if self._string is None:
                end = _end_of(_SHORT_STRINGS, chunk, at)
                self.text += chunk[at:end]
                if end < len(chunk):
                    self._string = bytearray()
            else:
                end = _end_of(_STRING_PART, chunk, at)
                if len(self._string) <= 6 * LONGEST_STRING:  # an escaped character takes up to six bytes
                    self._string += chunk[at : min(end, at + 6 * LONGEST_STRING + 1)]
                if chunk[end : end + 1] == b'"':
                    self.text += b'"%s"' % (self._string if len(self._string) <= 6 * LONGEST_STRING else _CUT)
                    self._string = None
                else:
                    self._escape = chunk[end:]
            at = end + 1
        del self.text[LARGEST_SKELETON + 1 :]


def _end_of(pattern: re.Pattern[bytes], chunk: bytes, start: int) -> int:
    found = pattern.match(chunk, start)
    return found.end() if found else start
