"""Shortfalls and budgets, as callers and operators are shown them."""

import math
from functools import lru_cache
from typing import Any

from gateway import labels
from gateway.clock import timestamp
from gateway.ledger.affording import Shortfall
from gateway.ledger.budgets import BudgetStatus, Limits
from gateway.ledger.records import Hold, Limit
from gateway.money import TOKENS, as_number, format_amount
from gateway.refusal import Refusal


def refusal_for(short: Shortfall, hold: Hold, limits: Limits, now: float, *, is_bound: bool = False) -> Refusal:
    """`is_bound` says that the hold is the most that the call could cost, and not its price."""
    verb = "needs" if hold.meter or hold.token else "could cost at most" if is_bound else "costs"
    if short.unit == TOKENS != hold.unit:
        verb = "could use at most"
    reason, message, details = _words(short, hold.payer.provider, hold.payer.team, hold.operation, verb, limits.keep)
    if reason != "call_limit":
        return Refusal(reason, message, **details)
    wait = math.ceil(short.resets_at - now) if short.resets_at else 86400
    return Refusal(reason, message, retry_after=wait, **details)


@lru_cache(maxsize=256)
def _words(
    short: Shortfall, provider: str, team: str, operation: str, verb: str, keep: int
) -> tuple[str, str, dict[str, Any]]:
    team = f"team {team}"
    details: dict[str, Any] = {"required": as_number(short.required), "available": as_number(short.available)}
    available = format_amount(short.available)
    costs = f"{operation} {verb} {format_amount(short.required)} {short.unit}"
    if short.limit:
        whose = "the shared budget" if short.limit.scope == "shared" else f"{short.limit.scope} {short.limit.name}"
        if short.limit.label_names:
            details["labels"] = named = labels.decode(short.labels)
            lacking = [f"no {name}" for name in short.limit.each if name not in named]
            whose += f" ({', '.join(filter(None, (labels.describe(named), *lacking)))})"
        until = (
            f" until {_minute(short.resets_at)}"
            if short.resets_at
            else f" of {describe_limit(short.limit, short.unit)}"
        )
        details["resets_at"] = timestamp(short.resets_at) if short.resets_at else None
        if short.reason == "call_limit":
            return short.reason, f"{operation} is over a call limit; {whose} has 0 calls left{until}.", details
        return short.reason, f"{costs}; {whose} has {available} left{until}.", details
    match short.reason:
        case "account_balance":
            kept = f" above the {format_amount(keep)} that it keeps" if keep else ""
            message = f"{costs}; the {provider} account has {available} left{kept}."
        case "max_cost":
            message = f"{costs}; {team} may spend at most {available} on one call."
        case "paused":
            message = f"{operation} is refused because {team} is paused."
        case "max_sessions":
            whose = team if short.whose == "team" else f"the {provider} {short.whose}"
            message = f"No session can start: {whose} may have {available} at once."
        case "stopped":
            return "denied", "An operator has stopped this session.", {}
        case _:
            return "denied", f"This session has reached the max_session_length of {team}.", {"limit": short.reason}
    return short.reason, message, details


def _minute(at: int) -> str:
    return f"{timestamp(at)[: 19 if at % 60 else 16].replace('T', ' ')} UTC"


@lru_cache(maxsize=1024)
def describe_limit(limit: Limit, unit: str) -> str:
    period = "in total" if limit.per == "total" else f"per {limit.per}"
    covered = f" for {', '.join(limit.operations)}" if limit.operations else ""
    at = f" at {limit.provider}" if limit.provider else ""
    where = " and ".join(f"{name}={' or '.join(patterns)}" for name, patterns in limit.where)
    each = f" for each {' and '.join(limit.each)}" if limit.each else ""
    shadow = ", in shadow mode" if limit.mode == "shadow" else ""
    return f"{format_amount(limit.amount)} {unit} {period}{covered}{at}{each}{where and f' where {where}'}{shadow}"


def budget_json(status: BudgetStatus) -> dict[str, Any]:
    limit = status.limit
    shown = {
        "limit": as_number(status.allowed),
        "spent": as_number(status.spent),
        "held": as_number(status.held),
        "remaining": as_number(max(0, status.remaining)),
        "unit": status.unit,
        "per": limit.per,
        "resets_at": timestamp(status.resets_at) if status.resets_at else None,
    }
    exceptional = {
        "scope": limit.scope if limit.scope != "team" else None,
        "provider": limit.name if limit.scope == "provider" else limit.provider,
        "operations": limit.operations,
        "where": {name: patterns[0] if len(patterns) == 1 else patterns for name, patterns in limit.where},
        "each": limit.each[0] if len(limit.each) == 1 else limit.each,
        "labels": labels.decode(status.labels),
        "mode": limit.mode,
        "granted": as_number(status.allowed - limit.amount),
        "over": as_number(max(0, -status.remaining)),
    }
    return shown | {name: value for name, value in exceptional.items() if value}
