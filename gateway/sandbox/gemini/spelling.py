"""Gemini takes every field's name in camelCase or in snake_case."""

import re

from gateway.sandbox.core.replies import Json

_BREAK = re.compile(r"_([a-z])")


def camel_cased(fields: Json) -> Json:
    """Respell one level. If both spellings come, objects merge and the larger number wins, as the dearer reading."""
    respelled: Json = {}
    for name, value in fields.items():
        if value is not None:
            key = _BREAK.sub(lambda found: found[1].upper(), name)
            respelled[key] = _merged(respelled[key], value) if key in respelled else value
    return respelled


def _merged(first: object, second: object) -> object:
    if isinstance(first, dict) and isinstance(second, dict):
        one, other = camel_cased(first), camel_cased(second)
        return one | {key: _merged(one[key], value) if key in one else value for key, value in other.items()}
    if isinstance(first, int) and isinstance(second, int):
        return max(first, second)
    return second
