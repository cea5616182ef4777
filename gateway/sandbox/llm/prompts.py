"""Measures a prompt. A token is four bytes of its JSON, and an image counts the same whatever its bytes."""

import json
import math

from gateway.sandbox.core.body import LONGEST_VALUE
from gateway.sandbox.core.calls import Call

BYTES_PER_TOKEN = 4
PROMPT_FIELDS = ("system", "instructions", "messages", "input", "tools", "query", "documents", "prompt", "state")
IMAGE_TYPES = ("image", "image_url", "input_image")
# What the body reader leaves in place of a string that is too long to keep.
DROPPED_STRING = b'"..."'


def prompt_tokens(call: Call, image_tokens: int = 0) -> int:
    text, images = _encoded([_without_images(part) for part in _parts(call)]), count_images(call)
    # A big body counts as all prompt, unless only its images made it big.
    if call.record.size > LONGEST_VALUE and (not images or DROPPED_STRING in text):
        return tokens_in(call.record.size) + images * image_tokens
    return tokens_in(len(text)) + images * image_tokens


def count_images(call: Call) -> int:
    return _images_in(_parts(call))


def longest_message_tokens(call: Call) -> int:
    """Strings that were too long to keep are taken to share the missing bytes evenly."""
    kept = _encoded([call.fields])
    dropped = kept.count(DROPPED_STRING) if call.record.size > LONGEST_VALUE else 0
    share = max(call.record.size - len(kept), 0) // dropped if dropped else 0
    messages = [message for part in _parts(call) for message in (part if isinstance(part, list) else [part])]
    sizes = (len(text) + text.count(DROPPED_STRING) * share for text in (_encoded([each]) for each in messages))
    return tokens_in(max(sizes, default=0))


def tokens_in(size: int) -> int:
    return math.ceil(size / BYTES_PER_TOKEN)


def _parts(call: Call) -> list[object]:
    return [call.fields[name] for name in PROMPT_FIELDS if name in call.fields]


def _encoded(parts: list[object]) -> bytes:
    text = "".join(json.dumps(part, ensure_ascii=False, separators=(",", ":")) for part in parts)
    return text.encode(errors="replace")


def _is_image(value: object) -> bool:
    return isinstance(value, dict) and value.get("type") in IMAGE_TYPES


def _images_in(value: object) -> int:
    if _is_image(value):
        return 1
    children = list(value.values()) if isinstance(value, dict) else value
    return sum(map(_images_in, children)) if isinstance(children, list) else 0


def _without_images(value: object) -> object:
    if _is_image(value):
        return None
    if isinstance(value, dict):
        return {name: _without_images(child) for name, child in value.items()}
    return list(map(_without_images, value)) if isinstance(value, list) else value
