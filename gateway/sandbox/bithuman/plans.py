"""The limits that come with each paid plan."""

from math import inf
from typing import NamedTuple


class Plan(NamedTuple):
    generates: int  # this and the next two are calls a minute
    writes: int
    reads: int
    cloud_sessions: int
    agents: float


PLANS: dict[str | None, Plan] = {
    "creator": Plan(10, 60, 240, 3, 7),
    "pro": Plan(30, 180, 720, 10, 40),
    "business": Plan(60, 360, 1440, 50, 200),
    "enterprise": Plan(120, 720, 2880, 200, inf),
}
