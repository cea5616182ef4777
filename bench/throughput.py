"""Requests a second and median latency, beside the peers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import mean, median, quantiles

from bench import load
from bench.load import FREE, JOB, PRICED, REFUSED, Load, Result
from bench.stage import Stage

RELAY = "Lean relay"
PLAIN = "Plain Starlette + httpx proxy"
LITELLM = "LiteLLM pass-through"


@dataclass
class Runs:
    figures: list[float] = field(default_factory=list)
    ratios: list[float] = field(default_factory=list)  # to the relay

    def cells(self, form: str) -> str:
        quartiles = quantiles(self.ratios) if len(self.ratios) > 1 else None
        spread = f" ({quartiles[0]:.2f} to {quartiles[2]:.2f})" if quartiles else ""
        return f"{median(self.figures):{form}} | {median(self.ratios):.2f}{spread}"


def measure(stage: Stage, rounds: int, seconds: int, litellm: str | None) -> None:
    gateway, relay, store = stage.gateway(stage.sqlite("throughput")).url, stage.peer("relay").url, stage.postgres()
    contenders = {
        "nginx": ([stage.nginx_proxy().url], FREE),
        RELAY: ([relay], FREE),
        f"{RELAY}, POST": ([relay], PRICED),
        "creditgate, free": ([gateway], FREE),
        "creditgate, priced, SQLite": ([gateway], PRICED),
        "creditgate, priced with a job to follow, SQLite": ([gateway], JOB),
        "creditgate, priced, PostgreSQL, two replicas": ([stage.gateway(store).url for _ in range(2)], PRICED),
        "creditgate, refused": ([gateway], REFUSED),
        PLAIN: ([stage.peer("plain").url], FREE),
    }
    if litellm:
        contenders[LITELLM] = (
            [stage.litellm(litellm).url],
            Load("POST", "/bench/v1/agent/generate", "sk-bench", bearer=True),
        )
    for urls, calls in contenders.values():
        load.run(urls, calls, 8, 1)  # to warm up
    rates = _in_turn(contenders, 64, rounds, seconds, lambda result: result.a_second)
    latencies = _in_turn(contenders, 1, rounds, seconds, lambda result: result.median_ms)
    print(
        "| Contender | Calls a second, 64 connections | Times the relay | Median ms, 1 connection | Times the relay |"
    )
    print("|---|--:|--:|--:|--:|")
    for name in contenders:
        print(f"| {name} | {rates[name].cells(',.0f')} | {latencies[name].cells('.2f')} |")
    speed = {name: median(runs.ratios) for name, runs in rates.items()}
    print(f"\nThe relay's runs went from {min(rates[RELAY].figures):,.0f} to {max(rates[RELAY].figures):,.0f}.")
    print(f"Free calls: {speed['creditgate, free'] / speed[PLAIN]:.1f} times the plain proxy.")
    if litellm:
        print(f"Priced calls on SQLite: {speed['creditgate, priced, SQLite'] / speed[LITELLM]:.1f} times LiteLLM.")


def _in_turn(
    contenders: dict[str, tuple[list[str], Load]],
    connections: int,
    rounds: int,
    seconds: int,
    figure: Callable[[Result], float],
) -> dict[str, Runs]:
    """A shared host changes speed by the second, so each run is compared with the relay's just before and after it."""
    runs = {name: Runs() for name in contenders} | {RELAY: Runs(ratios=[1])}

    def run(name: str) -> float:
        # wrk does not count calls still in flight, which in a short run are much of a slow contender's work.
        longer = 6 if name in (PLAIN, LITELLM) and connections > 1 else 1
        runs[name].figures.append(figure(load.run(*contenders[name], connections, seconds * longer)))
        return runs[name].figures[-1]

    before = run(RELAY)
    for name in [name for name in contenders if name != RELAY] * rounds:
        own, after = run(name), run(RELAY)
        runs[name].ratios.append(own / mean((before, after)))
        before = after
    return runs
