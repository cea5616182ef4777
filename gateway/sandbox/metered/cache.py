"""The prompt cache: a marked prefix is written once, and read for as long as it lives."""

from cachetools import LRUCache

from gateway.sandbox.metered.prompt import Prompt

PREFIXES_KEPT = 10_000


class PromptCache:
    def __init__(self, short_seconds: float, long_seconds: float) -> None:
        self._lifetimes = {False: short_seconds, True: long_seconds}
        self._expiries: LRUCache[tuple[str, bytes], float] = LRUCache(PREFIXES_KEPT)

    def divide(self, name: str, prompt: Prompt, worst: bool, now: float) -> dict[str, int]:
        """Share the prompt's tokens among the four rates. At worst nothing is found, so all is written."""
        read = long = marked = 0
        for mark in prompt.marks:
            marked = mark.worst if worst else mark.usual
            if not worst and self._expiries.get((name, mark.digest), now) > now:
                read = marked
            if mark.long:
                long = marked
        for mark in prompt.marks:
            self._expiries[name, mark.digest] = now + self._lifetimes[mark.long]
        return {
            "cache_read": read,
            "cache_write_long": max(long - read, 0),
            "cache_write": marked - max(long, read),
            "input": prompt.tokens(worst) - marked,
        }
