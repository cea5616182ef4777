"""Upper bounds on the tokens of a call in the OpenAI or Anthropic format."""

import re
from decimal import Decimal

from gateway.policy.fields import Fields
from gateway.policy.schema import TokenPrices, Tokens
from gateway.refusal import Refusal

_OUTPUT_LIMITS = ("max_tokens", "max_completion_tokens", "max_output_tokens")
_LARGEST = 10**9
# Input that a request points at, and does not carry.
_REFERENCE = re.compile(
    rb'"(image_url|file_id|file_url|previous_response_id|conversation|state_id|web_search_options)"\s*:\s*(?!null)\S'
    rb'|"type"\s*:\s*"(image|document|web_search|file_search|mcp)'
)


def most_tokens(fields: Fields, size: int, settings: Tokens, rates: TokenPrices, *, unseen: bool) -> tuple[int, int]:
    """No tokenizer makes more tokens than there are bytes, so the body's size bounds the input that it carries."""
    if not fields.readable:
        raise Refusal("bad_request", "The body is not plain, well-formed JSON, so its tokens cannot be bounded.")
    read = size + settings.added_input
    if unseen or _REFERENCE.search(fields.outline):
        read += settings.unseen_input
    if rates.context and rates.output:  # a batch of embeddings may exceed one context
        read = min(read, rates.context)
    limits = [[_whole(name, value) for value in fields.all(name)] for name in _OUTPUT_LIMITS]
    written = max(max(values) for values in limits)
    if not any(all(values) for values in limits):
        written = max(written, settings.default_output)
    copies = max(_whole(name, value) or 1 for name in ("n", "best_of") for value in fields.all(name))
    return read, written * copies


def _whole(name: str, value: object) -> int:
    """0 if the field is absent."""
    if value is None:
        return 0
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 12:
        value = int(value)
    is_number = type(value) is int or (isinstance(value, Decimal) and value.is_finite())
    if not (is_number and isinstance(value, int | Decimal) and 0 <= value <= _LARGEST and value == int(value)):
        raise Refusal("bad_request", f"`{name}` must be a whole number from 0 to {_LARGEST:,}.")
    return int(value)
