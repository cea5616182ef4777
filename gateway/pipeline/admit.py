"""Step 4: get a call its hold, or refuse it."""

from collections.abc import Awaitable, Callable

from msgspec import Struct, structs

from gateway.billing import Outcome
from gateway.ledger import settlement
from gateway.ledger.admission import Admission
from gateway.ledger.ledger import Ledger
from gateway.ledger.stores.base import Unavailable
from gateway.pipeline.holds import draft_hold
from gateway.pipeline.services import Services
from gateway.pipeline.usage_filter import ASK_FOR_USAGE
from gateway.pipeline.values import Admitted, Charge, GuardedCall, Priced
from gateway.pipeline.verdicts import Verdict, decide


async def admit(
    services: Services, call: GuardedCall, priced: Priced, caller_left: Callable[[], Awaitable[None]]
) -> "OpenHold":
    """The hold is on disk when this returns."""
    ledger, may_wait = services.context.ledger, call.route.upstream.settings.tokens.wait and call.intent.kind == "call"
    try:
        if may_wait and not priced.limits.only_watches:
            verdict = await _decide_in_turn(services, call, priced, caller_left)
        else:
            verdict = await decide(services, call, priced)
    except Unavailable:
        if not call.is_never_refused(priced.limits):
            raise
        draft = draft_hold(services, call, priced, next(iter(priced.quotes)))
        ledger.run_eventually(settlement.hold_late, draft)
        verdict = Verdict(Admission(ledger.now()), draft)
    if verdict.refusal and not verdict.overlooked:
        raise verdict.refusal
    if verdict.refusal:
        services.decisions.refused(call, verdict.refusal, verdict.draft.id, shadow=True)
    return OpenHold(ledger, _admitted(verdict, priced), call.is_websocket)


class OpenHold(Struct, frozen=True):
    """If its `with` block raises, nobody knows what the provider did, so the hold becomes uncertain."""

    ledger: Ledger
    admitted: Admitted
    is_websocket: bool

    def __enter__(self) -> Admitted:
        return self.admitted

    def __exit__(self, failed: type[BaseException] | None, *_: object) -> None:
        if failed:
            never_ran = self.admitted.hold.token or self.is_websocket
            outcome = Outcome("void" if never_ran else "uncertain", "no reply")
            self.ledger.run_eventually(settlement.settle, self.admitted.hold.id, outcome)


async def _decide_in_turn(
    services: Services, call: GuardedCall, priced: Priced, caller_left: Callable[[], Awaitable[None]]
) -> Verdict:
    seconds = call.route.upstream.settings.tokens.wait

    async def unless_it_must_wait() -> Verdict | None:
        verdict = await decide(services, call, priced, may_wait=True)
        return None if verdict.may_fit_later else verdict

    first = await decide(services, call, priced, may_wait=True)
    if not (first.may_fit_later and first.admission.shortfall):
        return first
    # Calls queue by the allowance that they wait for, so that one user's never hold up another's.
    queue = structs.replace(priced.payer, labels=first.admission.shortfall.labels)
    waited = await services.queues.wait_turn(queue, seconds, unless_it_must_wait, caller_left)
    return waited or await decide(services, call, priced)


def _admitted(verdict: Verdict, priced: Priced) -> Admitted:
    hold, remaining, limit = verdict.admission.hold or verdict.draft, verdict.admission.remaining, verdict.output_limit
    quote = priced.quotes.get(hold.unit) or priced.quotes[verdict.draft.unit]
    edits = quote.output.limit.edits(limit) if quote.output and limit is not None else []
    if quote.demand and quote.demand.asks_for_usage:
        edits.append(ASK_FOR_USAGE)
    available = None if remaining is None else remaining + hold.amount
    charge = Charge(
        hold.id, hold.amount, hold.unit, available, verdict.refusal.reason if verdict.refusal else "", False, limit
    )
    return Admitted(hold, quote, charge, edits, verdict.admission.repeat)
