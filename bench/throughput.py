"""Requests a second and median latency, beside the peers."""

from collections import defaultdict
from statistics import median

from bench import load
from bench.load import FREE, JOB, PRICED, REFUSED, Load
from bench.stage import Stage

RELAY = "Bare uvicorn + aiohttp relay"
PLAIN = "Plain Starlette + httpx proxy"
LITELLM = "LiteLLM pass-through"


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
    rates, latencies = defaultdict(list), defaultdict(list)
    for urls, calls in contenders.values():
        load.run(urls, calls, 8, 1)  # to warm up
    for _ in range(rounds):
        for name, (urls, calls) in contenders.items():
            latencies[name].append(load.run(urls, calls, 1, seconds).median_ms)
            rates[name].append(load.run(urls, calls, 64, seconds).a_second)
    rate, latency = ({name: median(runs) for name, runs in figures.items()} for figures in (rates, latencies))
    print("| Contender | Calls a second (64 connections) | Range | To relay | Median ms (1 connection) | To relay |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in contenders:
        spread = f"{min(rates[name]):,.0f} to {max(rates[name]):,.0f}"
        speed = f"{rate[name]:,.0f} | {spread} | {rate[name] / rate[RELAY]:.2f}"
        print(f"| {name} | {speed} | {latency[name]:.2f} | {latency[name] / latency[RELAY]:.2f} |")
    print(f"\nFree calls: {rate['creditgate, free'] / rate[PLAIN]:.1f} times the plain proxy.")
    if litellm:
        print(f"Priced calls on SQLite: {rate['creditgate, priced, SQLite'] / rate[LITELLM]:.1f} times LiteLLM.")
