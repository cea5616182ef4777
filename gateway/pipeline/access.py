"""Which routes a caller may use."""

import re
from urllib.parse import unquote_to_bytes

from gateway.pipeline.values import GuardedCall
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy

READS = ("GET", "HEAD", "OPTIONS")
_METHOD_IN_QUERY = re.compile(rb"(^|[&;])_method=", re.IGNORECASE)


def check_access(policy: CompiledPolicy, call: GuardedCall) -> None:
    if call.caller.has_key and call.query and _METHOD_IN_QUERY.search(unquote_to_bytes(call.query)):
        raise Refusal("denied", "A gateway key cannot override a request's method.")
    for name in (call.operation, *call.route.others, *call.intent.includes):
        if not name:
            _check_unlisted(call)
        if call.caller.has_key:
            _check_operation(policy, call, name)


def _check_operation(policy: CompiledPolicy, call: GuardedCall, name: str) -> None:
    upstream, intent, team = call.route.upstream, call.intent, call.caller.team
    if operation := upstream.settings.operations.get(name):
        if operation.deny:
            raise Refusal("denied", f"{name} is not available to gateway keys.")
        if operation.account_wide and call.is_isolated:
            raise Refusal("denied", f"{name} covers the whole account, so it is not available to one team.")
        if operation.needs_price and operation.cost is None:
            subject = f"This call includes {intent.includes[name]}, which" if name in intent.includes else name
            raise Refusal(
                "denied",
                f"{subject} is billed, and has no price yet. Add under providers.{upstream.name}.operations: "
                f"{name}: {{cost: …}}",
            )
    always_allowed = intent.kind == "beat" or (intent.kind == "free" and intent.session_id)
    if not always_allowed and policy.denies(team, name):
        raise Refusal("denied", f"Team {team} may not use {name or 'this route'}.")


def _check_unlisted(call: GuardedCall) -> None:
    upstream = call.route.upstream
    setting = upstream.settings.unlisted or ("refuse" if call.caller.has_key else "forward")
    is_write = call.is_websocket or call.method not in READS
    here = call.route.resources if call.is_isolated and not is_write else None
    if here and here.is_known_read:
        return
    if here or setting == "refuse_all" or (setting == "refuse" and is_write):
        path = re.sub(r"(?i)%2f|%5c", "/", call.route.path)
        raise Refusal(
            "denied" if here else "unlisted_route",
            f"The gateway's policy does not list this route. To allow it, add this line under providers.{upstream.name}"
            f".operations: my.operation: {{route: {call.method} {path}, cost: 0}}",
        )
