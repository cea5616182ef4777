"""From a reply's `usage`, in any format, to counts of each kind of token."""

from collections import Counter
from typing import Any

from gateway.documents import dig, items, members
from gateway.pricing.rates import INPUT_KINDS, OUTPUT_KINDS, Counts

_MOST_TOKENS = 10**9
_EXTRA_ITERATIONS = ("compaction", "advisor_message")


def counts_in(usage: dict[str, Any], *, writes: bool = True, long_cache: bool = False) -> Counts | None:
    """None unless the counts are told in full and make sense.

    `writes` says whether the call has output. With `long_cache`, a cache write of unknown duration counts as long.
    """
    try:
        counts = _gemini(usage) if "promptTokenCount" in usage else _counts(usage, writes, long_cache)
    except ValueError:
        return None
    return counts if any(counts.get(kind) for kind in INPUT_KINDS) else None  # Every call reads something.


def with_iterations(usage: dict[str, Any], *, writes: bool = True, long_cache: bool = False) -> Counts | None:
    """Also the further model calls that the Messages format leaves out of its main counts."""
    counts = counts_in(usage, writes=writes, long_cache=long_cache)
    try:
        extra = [
            iteration_counts(step, long_cache)
            for step in items(usage, "iterations")
            if step.get("type") in _EXTRA_ITERATIONS
        ]
    except ValueError:
        return None
    return dict(sum(map(Counter, extra), Counter(counts))) if counts and extra else counts


def iteration_counts(step: dict[str, Any], long_cache: bool) -> Counts:
    return _counts(
        {"input_tokens": step.get("input_tokens") or 0} | {k: v for k, v in step.items() if v is not None},
        False,
        long_cache,
    )


def tokens_used(usage: dict[str, Any], *, writes: bool) -> tuple[int, int] | None:
    """All input and all output."""
    if (counts := with_iterations(usage, writes=writes)) is None:
        return None
    return sum(counts.get(kind, 0) for kind in INPUT_KINDS), sum(counts.get(kind, 0) for kind in OUTPUT_KINDS)


def _counts(usage: dict[str, Any], writes: bool, long_cache: bool) -> Counts:
    """The chat, Responses and Messages formats."""
    usage = {name: count for name, count in usage.items() if count is not None}
    total = _count(usage.get("total_tokens"))
    read = usage.get("prompt_tokens", usage.get("input_tokens", None if writes else total))
    written = usage.get("completion_tokens", usage.get("output_tokens", None if writes else 0))
    if read is None or written is None:
        raise ValueError
    inside = (
        members(usage, "prompt_tokens_details")
        or members(usage, "input_tokens_details")
        or members(usage, "input_token_details")
    )
    beside = _count(usage.get("cache_read_input_tokens")), _count(usage.get("cache_creation_input_tokens"))
    # `prompt_tokens` is the whole prompt. In the Messages format, cached input comes on top.
    read = _count(read) + (0 if "prompt_tokens" in usage else sum(beside))
    cache_write = max(beside[1], _count(inside.get("cache_write_tokens")))
    split = members(usage, "cache_creation") or members(inside, "cache_write_tokens_details")
    short = _count(split.get("ephemeral_5m_input_tokens", split.get("ttl_30m_tokens")))
    long = _count(split.get("ephemeral_1h_input_tokens", split.get("ttl_12h_tokens")))
    long = max(long, cache_write - short) if long_cache else long
    parts = {
        "audio_input": _count(inside.get("audio_tokens")),
        "image_input": _count(inside.get("image_tokens")),
        "cache_write_long": long,
        "cache_write": max(0, cache_write - long),
        "cache_read": max(beside[0], _count(inside.get("cached_tokens"))),
    }
    spoken = dig(usage, "completion_tokens_details", "audio_tokens") or dig(
        usage, "output_tokens_details", "audio_tokens"
    )
    written = max(_count(written), total - read)  # Some models count reasoning in the total alone.
    return _split(read, "input", parts) | _split(written, "output", {"audio_output": _count(spoken)})


def _gemini(usage: dict[str, Any]) -> Counts:
    names = (
        "promptTokenCount",
        "cachedContentTokenCount",
        "toolUsePromptTokenCount",
        "candidatesTokenCount",
        "thoughtsTokenCount",
        "totalTokenCount",
    )
    prompt, cached, tools, answers, thoughts, total = (_count(usage.get(name)) for name in names)
    read = prompt + tools
    # Thinking is beside the answers' count, unless the total shows that it is inside.
    written = answers if total == read + answers else max(answers + thoughts, total - read)
    sent, kept, made = (_by_modality(usage, f"{name}TokensDetails") for name in ("prompt", "cache", "candidates"))
    parts = {f"{medium}_input": max(0, sent[medium] - kept[medium]) for medium in ("audio", "image", "video")}
    parts |= {"audio_cache_read": kept["audio"], "cache_read": max(0, cached - kept["audio"])}
    outputs = {f"{medium}_output": made[medium] for medium in ("audio", "image", "video")}
    return _split(read, "input", parts) | _split(written, "output", outputs)


def _by_modality(usage: dict[str, Any], name: str) -> Counter[str]:
    return Counter({str(row.get("modality")).lower(): _count(row.get("tokenCount")) for row in items(usage, name)})


def _split(total: int, plain: str, parts: Counts) -> Counts:
    """Where the parts overlap, the earlier and dearer ones are counted first."""
    counts = {}
    for kind, count in parts.items():
        if count := min(count, total):
            counts[kind], total = count, total - count
    return counts | {plain: total}


def _count(value: object) -> int:
    if value is None:
        return 0
    if type(value) is not int or not 0 <= value <= _MOST_TOKENS:
        raise ValueError
    return value
