"""From a file as people really save it to a plain tree that remembers its line numbers.

Every scalar stays text. YAML's own guesses would turn a team called `no` into False and 0.1 into a float.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from gateway.policy.files import Stamps, read_text, stamp

Place = tuple[str | int, ...]

LARGEST_FILE = 5_000_000
_LARGEST_SECRET_FILE = 100_000
_MOST_VALUES = 1_000_000
_DEEPEST = 40
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_REFERENCE = re.compile(r"\$\{\s*(?:([A-Za-z_]\w*\s*|file:[^}]+)\})?", re.ASCII)
_PLAIN_TAGS = [f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "map", "seq")]
_BARE_VARIABLE = re.compile(r"\$[A-Z_][A-Z0-9_]*")
_QUOTED = re.compile(r"(['`])([^'`]{6,})\1")


class PolicyError(Exception):
    """A policy cannot be used. Each fault is one line: file, line and cause."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))
        self.faults = faults
        self.stamps: Stamps = {}  # of the files in which a mend could be made


class Unquoted(str):
    """A scalar written without quotes, so it may be meant as a number or a boolean."""

    __slots__ = ()


@dataclass
class Source:
    path: Path
    tree: Any = None
    lines: dict[Place, int] = field(default_factory=dict)
    stamps: Stamps = field(default_factory=dict)  # of this file, and of those that it takes secrets from
    variables: dict[str, str] = field(default_factory=dict)

    def read(self) -> "Source":
        try:
            text = self.text_of(self.path, LARGEST_FILE).replace("\xa0", " ")  # as pasted from a web page
        except ValueError as error:
            raise PolicyError(f"{self.path}: {error}") from None
        try:
            self.tree = _TreeBuilder(self, text).document()
        except yaml.MarkedYAMLError as error:
            raise PolicyError(_syntax_fault(self.path, text, error)) from None
        except yaml.YAMLError:
            raise PolicyError(f"{self.path}: the file holds control characters; is it a text file?") from None
        return self

    def text_of(self, path: Path, largest: int) -> str:
        self.stamps.setdefault(path, stamp(path))  # first, so that a write during the read shows as a change
        return read_text(path, largest)

    def fault(self, place: Place, cause: str, *, shown: Place | None = None) -> str:
        line = next((self.lines[place[:end]] for end in range(len(place), 0, -1) if place[:end] in self.lines), 1)
        where = ".".join(str(part) for part in (place if shown is None else shown) if isinstance(part, str))
        cause = _QUOTED.sub(self._hide, cause, count=1)
        return f"{self.path}:{line}: {where}: {cause}" if where else f"{self.path}:{line}: {cause}"

    def _hide(self, quoted: re.Match[str]) -> str:
        """A variable in the wrong place may hold a secret."""
        text = quoted[2].lower()
        names = (name for name, value in self.variables.items() if text in value.lower() and 2 * len(text) > len(value))
        return next((f"${{{name}}}" for name in names), quoted[0])


def scalars(tree: Any, place: Place = ()) -> Iterator[tuple[Place, str]]:
    """Every value in a tree's mappings, as it was written."""
    if isinstance(tree, dict):
        for key, inner in tree.items():
            yield from scalars(inner, (*place, key))
    elif isinstance(tree, str):
        yield place, tree


def _syntax_fault(path: Path, text: str, error: yaml.MarkedYAMLError) -> str:
    # The line itself is never quoted: it may hold a secret.
    lines = text.splitlines() or [""]
    number = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    cause = " ".join(filter(None, (error.problem, error.context)))
    line = lines[number][:1000]  # the searches below are quadratic
    if "nesting" in cause:
        cause = "this is nested too deeply"
    elif re.match(r" *\t", line):
        cause = "this line is indented with a tab; YAML needs spaces"
    elif line.startswith("```"):
        cause = "remove this Markdown fence"
    elif re.search(r"""[\[{][^"']*\$\{""", line):
        cause = 'inside [ ] or { }, put quotes around a variable: "${NAME}"'
    elif "flow" in cause and re.search(r"/\{\w+\}", line):
        cause = 'inside [ ] or { }, put quotes around a route with a placeholder: "GET /v1/things/{id}"'
    elif "alias" in cause:
        cause = 'put quotes around a pattern that starts with *, as in "*.generate"'
    return f"{path}:{number + 1}: {cause}"


class _TreeBuilder:
    def __init__(self, source: Source, text: str) -> None:
        self._source = source
        self._events = iter(yaml.parse(text, _LOADER))
        self._event: Any = next(self._events)
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0

    def document(self) -> Any:
        self._take()
        if not isinstance(self._take(), yaml.DocumentStartEvent):
            raise PolicyError(f"{self._source.path}: the file is empty; a policy starts with `version: 1`")
        tree = self._value(())
        self._take()
        if isinstance(self._event, yaml.DocumentStartEvent):
            marker = self._take()
            if self._value(()) is not None:
                raise self._fault(marker, "a second document starts here; a policy is one document")
        return tree

    def _take(self) -> Any:
        event, self._event = self._event, next(self._events, None)
        return event

    def _fault(self, event: Any, cause: str) -> PolicyError:
        return PolicyError(f"{self._source.path}:{event.start_mark.line + 1}: {cause}")

    def _value(self, place: Place) -> Any:
        event, before = self._take(), self._values
        self._source.lines.setdefault(place, event.start_mark.line + 1)
        if len(place) > _DEEPEST:
            raise self._fault(event, "this is nested too deeply")
        if getattr(event, "tag", None) not in (None, *_PLAIN_TAGS):
            raise self._fault(event, "a policy has no !tags; put quotes around a value that starts with !")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fault(event, "this alias names no earlier anchor; if it is a pattern, put it in quotes")
            value, size = self._anchors[event.anchor]
            self._values += size
        else:
            self._values += 1
            if isinstance(event, yaml.ScalarEvent):
                value = self._scalar(event)
                self._values += len(value or "") // 100  # a long one takes as much checking as many short ones
            else:
                value = self._list(place) if isinstance(event, yaml.SequenceStartEvent) else self._mapping(place)
            if event.anchor:
                self._anchors[event.anchor] = value, self._values - before
        if self._values > _MOST_VALUES:
            raise self._fault(event, "with its aliases expanded, the file holds more than a million values")
        return value

    def _list(self, place: Place) -> list[Any]:
        items: list[Any] = []
        while not isinstance(self._event, yaml.SequenceEndEvent):
            items.append(self._value((*place, len(items))))
        self._take()
        return items

    def _mapping(self, place: Place) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        previous, previous_end = "", -2
        while not isinstance(self._event, yaml.MappingEndEvent):
            is_name = isinstance(self._event, yaml.ScalarEvent)
            event = self._take()
            if not is_name:
                raise self._fault(event, "a key must be a name; if this is a {placeholder}, put it in quotes")
            key, following = event.value.strip(), self._event
            is_bare = isinstance(following, yaml.ScalarEvent) and not (following.value or following.style)
            if is_bare and key[:1].isdigit() and event.start_mark.index == previous_end + 1 and event.start_mark.column:
                # Inside { }, YAML takes the comma of 1,000 for the end of the value.
                self._take()
                mapping[previous], previous_end = f"{mapping[previous]},{key}", event.end_mark.index
                continue
            if key in mapping:
                first = self._source.lines[*place, key]
                raise self._fault(event, f"duplicate key `{key}`; it is also on line {first}")
            self._source.lines[*place, key] = event.start_mark.line + 1
            mapping[key] = self._value((*place, key))
            previous, previous_end = key, following.end_mark.index if isinstance(mapping[key], str) else -2
        event = self._take()
        merged = mapping.pop("<<", [])
        for inherited in merged if isinstance(merged, list) else [merged]:
            if not isinstance(inherited, dict):
                raise self._fault(event, "`<<` merges mappings only")
            mapping |= {key: value for key, value in inherited.items() if key not in mapping}
        return mapping

    def _scalar(self, event: Any) -> str | None:
        if not event.style and event.value in ("", "~", "null"):
            return None
        if "${" in event.value:
            return _REFERENCE.sub(lambda found: self._look_up(event, (found[1] or "").strip()), event.value)
        if _BARE_VARIABLE.fullmatch(event.value):  # as a key, it would be one that anyone can guess
            raise self._fault(event, "a variable needs braces: ${NAME}")
        return str(event.value) if event.style else Unquoted(event.value)

    def _look_up(self, event: Any, name: str) -> str:
        if not name:
            raise self._fault(event, "write a variable as ${NAME} or ${file:PATH}")
        if name.startswith("file:"):
            path = self._source.path.parent / os.path.expanduser(name.removeprefix("file:").strip())
            try:
                value = self._source.text_of(path, _LARGEST_SECRET_FILE)
            except ValueError as error:
                raise self._fault(event, f"cannot read {path}: {error}") from None
        elif name not in os.environ:
            raise self._fault(event, f"the variable {name} is not set")
        else:
            value = os.environ[name]
        if not (value := value.strip()):
            raise self._fault(event, f"${{{name}}} is empty")
        self._source.variables[name] = value
        return value
