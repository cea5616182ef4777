"""Upper bounds on the tokens of a call in the OpenAI or Anthropic format."""

from decimal import Decimal

from gateway.policy.schema import TokenPrices, Tokens
from gateway.pricing.fields import Fields
from gateway.refusal import Refusal

_OUTPUT_LIMITS = ("max_tokens", "max_completion_tokens", "max_output_tokens")
# A format ignores the others' names for its limit.
_HONOURED = {"/completions": _OUTPUT_LIMITS[:2], "/messages": _OUTPUT_LIMITS[:1], "/responses": _OUTPUT_LIMITS[2:]}
_COPIES = ("n", "best_of")
_LARGEST = 10**9

TOKEN_FIELDS = (*_OUTPUT_LIMITS, *_COPIES)


def most_tokens(
    fields: Fields, size: int, settings: Tokens, rates: TokenPrices, *, unseen: bool, path: str = ""
) -> tuple[int, int]:
    """No tokenizer makes more tokens than there are bytes, so the body's size bounds the input that it carries."""
    if not fields.readable:
        raise Refusal("bad_request", "The body is not plain, well-formed JSON, so its tokens cannot be bounded.")
    read = size + settings.added_input
    if unseen or fields.has_references:
        read += settings.unseen_input
    if rates.context and rates.output:  # a batch of embeddings may exceed one context
        read = min(read, rates.context)
    return read, _most_output(fields, path.lower(), settings.default_output) * most_answers(fields)


def most_answers(fields: Fields) -> int:
    return max(_whole(name, value) or 1 for name in _COPIES for value in fields.all(name))


def _most_output(fields: Fields, path: str, default: int) -> int:
    limits = {name: [_whole(name, value) for value in fields.all(name)] for name in _OUTPUT_LIMITS}
    honoured = next((names for part, names in _HONOURED.items() if part in path), _OUTPUT_LIMITS)
    is_limited = any(all(limits[name]) for name in honoured)
    return max(0 if is_limited else default, *map(max, limits.values()))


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
