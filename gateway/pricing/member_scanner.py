"""Finds the values of some members of a JSON body at any depth, in bounded memory."""

import json
import re
from collections.abc import Callable

from gateway.pricing.json_scanner import DEEPEST

ANY_DEPTH = "**."
LONGEST_VALUE = 4096

_TOKEN = re.compile(rb'\s*+(?:"((?:[^"\\]++|\\.)*+)("?)|([\w.+-]++)|(\S))', re.DOTALL)
_REST_OF_STRING = re.compile(rb'(?:[^"\\]++|\\.)*+("?)', re.DOTALL)
_INLINE_DATA = re.compile(rb"data:.*|[\w+/=-]*+(?:\\/[\w+/=-]*+)*+\\?", re.DOTALL)


class MemberScanner:
    """`names` are dotted paths in lower case that pass through lists, or `**.` and a name.

    `on_value` is given a name and each text or number that its member holds, alone or in a list. It is given None for
    an object. `feed` raises a ValueError for anything that a lenient parser could read in another way.
    """

    def __init__(
        self, names: frozenset[str], on_value: Callable[[str, str | None], None], skipped: tuple[str, ...] = ()
    ) -> None:
        """Nothing is reported from inside the paths in `skipped`."""
        self._names, self._on_value, self._skipped = names, on_value, tuple(f"{path}." for path in skipped)
        self._last_parts = {name.rpartition(".")[2] for name in names}
        self._open: list[str | None] = []  # For each open object its present member's name, and None for a list.
        self._wanted: list[list[str]] = [[]]  # For each of those, the names that its values are reported under.
        self._expects_name = self._expects_colon = False
        self._rest = b""
        self._in_long_string = False

    def feed(self, chunk: bytes, *, last: bool = False) -> None:
        data, at, self._rest = self._rest + chunk, 0, b""
        if self._in_long_string and (ending := _REST_OF_STRING.match(data)):
            at, self._in_long_string = ending.end(), not ending[1]
            if self._in_long_string:
                self._rest = data[at:]
                return
        while token := _TOKEN.match(data, at):
            text, closed, word, mark = token.groups()
            at = token.end()
            if mark:
                self._mark(mark)
                self._expects_colon = False
            elif text is not None and (closed or len(text) > LONGEST_VALUE):
                self._string(text)
                if not closed:
                    self._in_long_string, self._rest = True, data[at:]
                    return
            elif word and (last or at < len(data) or len(word) > LONGEST_VALUE):
                self._word(word)
            else:
                self._rest = token[0].lstrip() + data[at:]
                return

    def _mark(self, mark: bytes) -> None:
        if mark in b"{[" and len(self._open) < DEEPEST and not self._expects_name:
            if mark == b"{":
                self._report(None)
            self._open.append("" if mark == b"{" else None)
            self._wanted.append([] if mark == b"{" else self._wanted[-1])
            self._expects_name = mark == b"{"
        elif mark in b"}]" and self._open and (self._open[-1] is None) == (mark == b"]"):
            del self._open[-1], self._wanted[-1]
            self._expects_name = False
        elif mark == b"," and self._open:
            self._expects_name = self._open[-1] is not None
        elif mark != b":" or not self._expects_colon:
            raise ValueError("it is not well-formed JSON")

    def _string(self, text: bytes) -> None:
        self._expects_colon = self._expects_name
        if self._expects_name:
            self._name(_decoded(text).casefold() if len(text) <= LONGEST_VALUE else "")
        elif self._wanted[-1] and len(text) <= LONGEST_VALUE:
            self._report(_decoded(text))
        elif self._wanted[-1] and not _INLINE_DATA.fullmatch(text[:LONGEST_VALUE]):
            raise ValueError(f"`{self._wanted[-1][0].removeprefix(ANY_DEPTH)}` is longer than {LONGEST_VALUE} bytes")

    def _word(self, word: bytes) -> None:
        if self._expects_name:
            raise ValueError("it is not well-formed JSON")
        if word != b"null":
            self._report(word.decode())

    def _name(self, name: str) -> None:
        self._open[-1], self._wanted[-1], self._expects_name = name, [], False
        if name.rpartition(".")[2] in self._last_parts:
            path = ".".join(part for part in self._open if part is not None)
            if not path.startswith(self._skipped):
                self._wanted[-1] = [own for own in (path, ANY_DEPTH + name) if own in self._names]

    def _report(self, value: str | None) -> None:
        for name in self._wanted[-1]:
            self._on_value(name, value)


def _decoded(text: bytes) -> str:
    plain = text.decode(errors="replace")
    try:
        return str(json.loads(f'"{plain}"', strict=False)) if "\\" in plain else plain
    except ValueError:
        raise ValueError("it is not well-formed JSON") from None
