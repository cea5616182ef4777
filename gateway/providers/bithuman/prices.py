"""bitHuman's live price schedule, in the shape of the profile's tables."""

from typing import Any

from gateway.documents import dig, members
from gateway.money import read_cost
from gateway.policy.costs import Cost, rows
from gateway.providers.calls import PriceOf

FAMILIES = ("essence", "expression")  # older spellings, which stand for version 1 unless `version` says otherwise


def live_prices(data: dict[str, Any]) -> dict[str, Cost]:
    agents = _by_model(members(data, "agent_generation", "by_model"), "per_call")
    added = {model: price for model, price in agents.items() if model != "expression-1"}  # that one is added free
    cloud = _by_model(members(data, "realtime", "hosted", "by_model"), "per_minute")
    cloud |= {family: cloud[f"{family}-1"] for family in FAMILIES if f"{family}-1" in cloud}
    voice = _price(dig(data, "realtime", "hosted", "chat_line"), "per_minute")
    camera = _price(dig(data, "realtime", "hosted", "camera_chat_line"), "per_minute")
    self_hosted = _by_model(members(data, "realtime", "self_hosted", "by_model"), "per_minute")
    prices = {
        "agent.generate": _table("model", agents | _families(agents)),
        "agent.add_model": _table("model", added | _families(added)),
        "dynamics.generate": _price(dig(data, "dynamics_generation", "flat"), "per_call"),
        "video.generate": _table("model", _by_model(members(data, "talking_video", "rates"), "per_minute")),
        "session.cloud": _table("model", cloud),
        "session.self_hosted": _table("model", self_hosted | {"voice": voice, "camera": camera}),
        "session.realtime": voice,
        "session.embed": _table("chat", {"voice": voice, "camera": camera}),
    }
    return {operation: cost for operation, cost in prices.items() if cost}


def _price(value: Any, kind: str) -> Cost | None:
    """Nothing in this schedule is free, so zero is taken for a fault."""
    amount = read_cost(value.get("rate") if isinstance(value, dict) else value)
    fields: dict[str, Any] = {kind: amount}
    return Cost.model_construct(**fields) if amount else None


def _by_model(values: dict[str, Any], kind: str) -> dict[str, Cost | None]:
    return {model: _price(value, kind) for model, value in values.items() if model not in (*FAMILIES, "auto")}


def _families(prices: dict[str, Cost | None]) -> dict[str, Cost | None]:
    return {
        family: _table("version", {"v1": prices.get(f"{family}-1"), "v2": prices.get(f"{family}-2")})
        for family in FAMILIES
    }


def _table(by: str, prices: dict[str, Cost | None]) -> Cost | None:
    known = {row: price for row, price in prices.items() if price}
    return Cost.model_construct(by=by, prices=known) if known else None


def minute_estimates(spendable: int, price_of: PriceOf) -> dict[str, int]:
    def rate(operation: str, row: str) -> int | None:
        prices = rows(table) if (table := price_of(operation)) else {}
        price = prices.get(row) or prices.get("")
        return price.per_minute if price else None

    rates = {"voice_chat": rate("session.embed", "voice"), "camera_chat": rate("session.embed", "camera")}
    for model in ("essence-1", "expression-1", "essence-2", "essence-2-max", "expression-2"):
        for place in ("cloud", "self_hosted"):
            for name in {model, model.removesuffix("-1")}:
                rates[f"{name.replace('-', '_')}_{place}"] = rate(f"session.{place}", model)
    return {name: spendable // rate for name, rate in sorted(rates.items()) if rate}
