"""Which stored things a route names, creates, lists or deletes, by the provider's `resources`."""

import re
from collections.abc import Iterator
from urllib.parse import unquote

from msgspec import Struct

from gateway.policy.resources import CreateSpec, FieldSpec, ListSpec, ResourceSpec, bare_id
from gateway.policy.routes import RoutePattern, Router, readings
from gateway.policy.schema import Provider

_NAMES_NONE = "literal"


class Ref(Struct, frozen=True):
    """An id in a request."""

    kind: str
    id: str
    may_be_unowned: bool = False
    field: str = ""


class RouteResources(Struct, frozen=True):
    named: tuple[Ref, ...]
    creates: tuple[tuple[str, CreateSpec], ...]
    lists: tuple[str, ListSpec] | None
    deletes: tuple[Ref, ...]
    is_known_read: bool  # It may be read even if no operation lists it.


class Resources:
    def __init__(self, settings: Provider) -> None:
        self.kinds = _of_jobs(settings) | settings.resources
        self.fields: dict[str, list[tuple[str, FieldSpec]]] = {}
        operations = settings.operations.values()
        # In POST /v1/video/generate, `generate` is no video's id.
        literal = {
            route: _NAMES_NONE for own in operations for route in own.route if not (route.parts or "**" in route.path)
        }
        self._named = {kind: Router(literal | _routes(own.routes)) for kind, own in self.kinds.items()}
        self._deleted = {kind: Router(_routes(own.delete)) for kind, own in self.kinds.items()}
        self._created = [
            (kind, one, Router(_routes(one.route))) for kind, own in self.kinds.items() for one in own.create
        ]
        self._listed = [(kind, one, Router(_routes(one.route))) for kind, own in self.kinds.items() for one in own.list]
        reads = [route for own in self.kinds.values() for route in own.routes if route.method == "GET"]
        self._reads = Router(_routes(reads))
        for kind, own in self.kinds.items():
            chosen = [FieldSpec.model_construct(name=one.chosen_by) for one in own.create if one.chosen_by]
            for field in (*own.fields, *chosen):
                self.fields.setdefault(field.name.casefold(), []).append((kind, field))
        self.field_names = frozenset({*self.fields, *(name for _, one, _ in self._created for name in one.only_with)})
        self.callers_data = tuple(path.casefold() for path in settings.callers_data)
        self.reply_names = {path for _, one, _ in self._created for path in one.id}

    def at(self, method: str, segments: list[str]) -> RouteResources:
        """Where servers could read a path in several ways, it names what any reading does."""
        ways = [(reading, exact) for reading in readings(segments) for exact in (False, True)]

        def matches(router: Router) -> list[tuple[str, tuple[tuple[str, str], ...]] | None]:
            return [router.match(method, own, exact=exact) for own, exact in ways]

        def ids(routers: dict[str, Router]) -> tuple[Ref, ...]:
            found = (
                Ref(kind, value)
                for kind, router in routers.items()
                for matched in filter(None, matches(router))
                for name, value in matched[1]
                if name == "id" and self.is_stored(kind, value)
            )
            return tuple(dict.fromkeys(found))

        lists = next(((kind, spec) for kind, spec, router in self._listed if any(matches(router))), None)
        creates = tuple((kind, spec) for kind, spec, router in self._created if any(matches(router)))
        is_known_read = bool(lists) or all(matches(self._reads))
        return RouteResources(ids(self._named), creates, lists, ids(self._deleted), is_known_read)

    def is_stored(self, kind: str, id: str) -> bool:
        only = self.kinds[kind].only
        return bool(id.strip()) and (only is None or bool(re.search(only, id.strip(), re.IGNORECASE)))

    def in_field(self, name: str, value: str) -> Iterator[Ref]:
        for kind, field in self.fields.get(name, ()):
            # A pattern may be for an address, whose escapes the provider would undo.
            spellings = {value.strip(), unquote(value.strip())}
            ids = [id for own in spellings for id in re.findall(field.pattern, own, re.I)] if field.pattern else [value]
            for id in (bare_id(id, self.kinds[kind].prefix) for id in ids):
                if self.is_stored(kind, id):
                    yield Ref(kind, id, field.unowned == "allow", name.rpartition("**.")[2])


def _routes(routes: list[RoutePattern]) -> dict[RoutePattern, str]:
    return dict.fromkeys(routes, "")


def _of_jobs(settings: Provider) -> dict[str, ResourceSpec]:
    """An operation's `job` already says how it is created and read. Those with one poll route are one kind."""
    kinds: dict[RoutePattern, tuple[str, list[CreateSpec]]] = {}
    for name, operation in settings.operations.items():
        if job := operation.job:
            creates = kinds.setdefault(job.poll, (name, []))[1]
            creates.append(CreateSpec.model_construct(route=operation.route, id=[job.id]))
    return {
        name: ResourceSpec.model_construct(create=creates, routes=[poll, RoutePattern("*", f"{poll.path}/**")])
        for poll, (name, creates) in kinds.items()
    }
