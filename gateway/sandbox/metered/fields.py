"""Reads a request's fields, and refuses those of the wrong kind."""

from gateway.sandbox.core.replies import Json, Refused

LARGEST = 2**31 - 1


class BadField(Refused):
    def __init__(self, name: str, problem: str, code: str | None = None) -> None:
        super().__init__(400, f"{name} {problem}", code)
        self.name = name


def whole(fields: Json, name: str, least: int = 1, most: int = LARGEST) -> int | None:
    value = fields.get(name)
    if value is None or (type(value) is int and least <= value <= most):
        return value
    raise BadField(name, f"must be a whole number from {least} to {most}")


def one_of(fields: Json, name: str, *allowed: str) -> str | None:
    value: str | None = fields.get(name)
    if value is None or value in allowed:
        return value
    raise BadField(name, f"must be one of {', '.join(allowed)}")


def section(fields: Json, name: str) -> Json:
    value = fields.get(name)
    if not isinstance(value, dict | None):
        raise BadField(name, "must be an object")
    return value or {}


def sections(fields: Json, name: str) -> list[Json]:
    value = fields.get(name)
    if value is None or (isinstance(value, list) and all(isinstance(each, dict) for each in value)):
        return value or []
    raise BadField(name, "must be a list of objects")


def require(fields: Json, *names: str) -> None:
    for name in names:
        if fields.get(name) in (None, "", []):
            raise BadField(name, "is required")


def refuse_unsupported(fields: Json, refused: tuple[str, ...]) -> None:
    for name in refused:
        if fields.get(name) is not None:
            raise BadField(name, "is not supported by this model", "unsupported_parameter")
