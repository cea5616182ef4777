"""Reading a provider's JSON, which may have any shape."""

import json
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import msgspec

encode_json = msgspec.json.Encoder(decimal_format="number").encode

_parse_strictly = msgspec.json.Decoder(float_hook=Decimal).decode
_parse_leniently = json.JSONDecoder(parse_float=Decimal, parse_constant=Decimal).decode


def parse_json(data: bytes) -> Any:
    """With exact numbers. None if it is not JSON."""
    try:
        try:
            return _parse_strictly(data)
        except ValueError:  # perhaps only a byte-order mark, a NaN or broken text
            return _parse_leniently(data.decode("utf-8-sig", "replace"))
    except (ValueError, ArithmeticError, RecursionError):
        return None


def dig(document: Any, *path: str | int) -> Any:
    """What lies at a path, or None if the document has any other shape."""
    for step in path:
        if isinstance(document, dict):
            document = document.get(step)
        elif isinstance(document, list) and str(step).isdecimal() and int(step) < len(document):
            document = document[int(step)]
        else:
            return None
    return document


def items(document: Any, *path: str) -> list[dict[str, Any]]:
    found = dig(document, *path)
    return [item for item in found if isinstance(item, dict)] if isinstance(found, list) else []


def members(document: Any, *path: str) -> dict[str, Any]:
    found = dig(document, *path)
    return found if isinstance(found, dict) else {}


def moment(value: object) -> float | None:
    """Unix time from an ISO 8601 timestamp."""
    try:
        parsed = datetime.fromisoformat(str(value))
        return parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def field_text(document: Any, path: str) -> str:
    """What lies at a dotted path, as a policy would spell it. It is "" if nothing does."""
    value = dig(document, *path.split("."))
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
