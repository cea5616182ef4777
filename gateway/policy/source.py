"""From a file as people really save it to a plain tree that remembers its line numbers.

Every scalar stays text. YAML's own guesses would turn a team called `no` into False and 0.1 into a float.
"""

import codecs
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

Place = tuple[str | int, ...]

LARGEST_FILE = 5_000_000
_MOST_VALUES = 1_000_000
_DEEPEST = 40
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_REFERENCE = re.compile(r"\$\{([^}]*)\}")


class PolicyError(Exception):
    """A policy cannot be used. Each fault is one line: file, line and cause."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))
        self.faults = faults


class Unquoted(str):
    """A scalar written without quotes, so it may be meant as a number or a boolean."""

    __slots__ = ()


@dataclass
class Source:
    path: Path
    tree: Any = None
    lines: dict[Place, int] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)  # that it takes secrets from

    def fault(self, place: Place, cause: str) -> str:
        line = next((self.lines[place[:end]] for end in range(len(place), 0, -1) if place[:end] in self.lines), 1)
        where = ".".join(str(part) for part in place if isinstance(part, str))
        return f"{self.path}:{line}: {where}: {cause}" if where else f"{self.path}:{line}: {cause}"


def read_source(path: Path) -> Source:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise PolicyError(f"{path}: {error.strerror}") from None
    if len(data) > LARGEST_FILE:
        raise PolicyError(f"{path}: the file is larger than 5 MB")
    source, text = Source(path), _decode(data)
    try:
        source.tree = _TreeBuilder(source, text).document()
    except yaml.MarkedYAMLError as error:
        raise PolicyError(_syntax_fault(path, text, error)) from None
    except yaml.YAMLError:
        raise PolicyError(f"{path}: the file holds control characters; is it a text file?") from None
    return source


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _syntax_fault(path: Path, text: str, error: yaml.MarkedYAMLError) -> str:
    # The line itself is never quoted: it may hold a secret.
    lines = text.splitlines() or [""]
    number = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    cause = " ".join(filter(None, (error.problem, error.context)))
    if re.match(r" *\t", lines[number]):
        cause = "this line is indented with a tab; YAML needs spaces"
    elif re.search(r"""[\[{][^"']*\$\{""", lines[number]):
        cause = 'inside [ ] or { }, put quotes around a variable: "${NAME}"'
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
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fault(event, "this alias names no earlier anchor; if it is a pattern, put it in quotes")
            value, size = self._anchors[event.anchor]
            self._values += size
        else:
            self._values += 1
            if isinstance(event, yaml.ScalarEvent):
                value = self._scalar(event)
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
        previous, previous_end = "", -1
        while not isinstance(self._event, yaml.MappingEndEvent):
            is_name = isinstance(self._event, yaml.ScalarEvent)
            event = self._take()
            if not is_name:
                raise self._fault(event, "a key must be a name; if this is a {placeholder}, put it in quotes")
            key, ends = event.value.strip(), self._event.end_mark.index
            if event.start_mark.index == previous_end + 1 and key[:1].isdigit() and isinstance(mapping[previous], str):
                # Inside { }, YAML takes the comma of 1,000 for the end of the value.
                self._take()
                mapping[previous], previous_end = f"{mapping[previous]},{key}", event.end_mark.index
                continue
            if key in mapping:
                first = self._source.lines[*place, key]
                raise self._fault(event, f"duplicate key `{key}`; it is also on line {first}")
            self._source.lines[*place, key] = event.start_mark.line + 1
            mapping[key] = self._value((*place, key))
            previous, previous_end = key, ends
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
            return _REFERENCE.sub(lambda found: self._look_up(event, found[1].strip()), event.value)
        return str(event.value) if event.style else Unquoted(event.value)

    def _look_up(self, event: Any, name: str) -> str:
        if name.startswith("file:"):
            path = self._source.path.parent / Path(name.removeprefix("file:").strip()).expanduser()
            self._source.files.append(path)
            try:
                with path.open("rb") as file:
                    value = _decode(file.read(65536))
            except OSError as error:
                raise self._fault(event, f"cannot read {path}: {error.strerror}") from None
        elif name not in os.environ:
            raise self._fault(event, f"the variable {name} is not set")
        else:
            value = os.environ[name]
        if not value.strip():
            raise self._fault(event, f"${{{name}}} is empty")
        return value.strip()
