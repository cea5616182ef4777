"""Shortfalls and budgets, as callers and operators are shown them."""

import math
from functools import lru_cache
from typing import Any

from gateway.clock import timestamp
from gateway.ledger.admission import Shortfall
from gateway.ledger.budgets import BudgetStatus, Limits
from gateway.ledger.records import Hold, Limit, Payer
from gateway.money import as_number, format_amount
from gateway.refusal import Refusal


def refusal_for(short: Shortfall, hold: Hold, limits: Limits, now: float, *, is_bound: bool = False) -> Refusal:
    """`is_bound` says that the hold is the most that the call could cost, and not its price."""
    verb = "needs" if hold.meter or hold.token else "could cost at most" if is_bound else "costs"
    reason, message, details = _words(short, hold.payer, hold.operation, verb, limits.keep)
    if reason != "call_limit":
        return Refusal(reason, message, **details)
    wait = math.ceil(short.resets_at - now) if short.resets_at else 86400
    return Refusal(reason, message, retry_after=wait, **details)


@lru_cache(maxsize=256)
def _words(short: Shortfall, payer: Payer, operation: str, verb: str, keep: int) -> tuple[str, str, dict[str, Any]]:
    team = f"team {payer.team}"
    details: dict[str, Any] = {"required": as_number(short.required), "available": as_number(short.available)}
    available = format_amount(short.available)
    costs = f"{operation} {verb} {format_amount(short.required)} {short.unit}"
    if short.limit:
        whose = f"{short.limit.scope} {short.limit.name}"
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
            message = f"{costs}; the {payer.provider} account has {available} left{kept}."
        case "max_cost":
            message = f"{costs}; {team} may spend at most {available} on one call."
        case "paused":
            message = f"{operation} is refused because {team} is paused."
        case "max_sessions":
            whose = team if short.whose == "team" else f"the {payer.provider} {short.whose}"
            message = f"No session can start: {whose} may have {available} at once."
        case "stopped":
            return "denied", "An operator has stopped this session.", {}
        case _:
            return "denied", f"This session has reached the max_session_length of {team}.", {"limit": short.reason}
    return short.reason, message, details


def _minute(at: int) -> str:
    return f"{timestamp(at)[:16].replace('T', ' ')} UTC"


@lru_cache(maxsize=1024)
def describe_limit(limit: Limit, unit: str) -> str:
    period = "in total" if limit.per == "total" else f"per {limit.per}"
    covered = f" for {', '.join(limit.operations)}" if limit.operations else ""
    at = f" at {limit.provider}" if limit.provider else ""
    return f"{format_amount(limit.amount)} {unit} {period}{covered}{at}"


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
        "granted": as_number(status.allowed - limit.amount),
        "over": as_number(max(0, -status.remaining)),
    }
    return shown | {name: value for name, value in exceptional.items() if value}
