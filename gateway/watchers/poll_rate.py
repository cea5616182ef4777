"""The gateway's polls spend the account's own rate limit, so they are rationed."""

from cachetools import LRUCache

from gateway.clock import Clock

_BURST = 10


class PollRate:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._next: LRUCache[str, float] = LRUCache(10_000)

    def take_turn(self, account: str, a_minute: int, within: float) -> float | None:
        """Seconds until this poll's turn, or None, taking no turn, if that is more than `within`."""
        gap, now = 60 / a_minute, self._clock.now()
        turn = max(self._next.get(account, 0), now - _BURST * gap) + gap
        if turn - now > within:
            return None
        self._next[account] = turn
        return max(0, turn - now)
