"""Puts a priced call to the ledger: in which unit it is paid, how much is held, and why not if it does not fit."""

import math
from functools import partial

from msgspec import Struct, structs

from gateway.ledger import admission
from gateway.ledger.admission import Admission
from gateway.ledger.affording import overlooked
from gateway.ledger.budgets import Limits
from gateway.ledger.records import Hold
from gateway.ledger.sizing import Sizing, TokensHeld
from gateway.pipeline.holds import draft_hold, write_hold
from gateway.pipeline.services import Services
from gateway.pipeline.values import GuardedCall, Priced
from gateway.pricing.output_limits import OutputRange
from gateway.pricing.quotes import Quote
from gateway.refusal import Refusal
from gateway.runtime.messages import refusal_for

_SHARE = 10  # A call with no output limit takes at most a tenth of what is left, which leaves room for others.
_SHORT_OF_MONEY = ("account_balance", "provider_budget", "shared_budget", "team_budget", "key_budget")


class Verdict(Struct, frozen=True):
    admission: Admission
    draft: Hold
    refusal: Refusal | None = None
    overlooked: bool = False  # Shadow mode lets the call through in spite of the refusal.
    output_limit: int | None = None  # The one that the request must be given to stay within its hold.

    @property
    def may_fit_later(self) -> bool:
        """Whether it is short only because of what other calls hold."""
        room, short = self.admission.room, self.admission.shortfall
        return not self.overlooked and bool(
            room and short and short.reason in _SHORT_OF_MONEY and self.admission.amount <= (room.once_settled or 0)
        )


async def decide(services: Services, call: GuardedCall, priced: Priced, *, may_wait: bool = False) -> Verdict:
    """It writes the hold if the call fits, unless the call is only a quote."""
    balances, upstream, limits = services.balances, call.route.upstream, priced.limits
    if balances.is_stale(upstream, priced.account):
        settings = upstream.settings.balance
        if settings.unavailable == "refuse" and not call.is_never_refused(limits):
            message = (
                f"The gateway cannot read the {upstream.name} balance, so it cannot tell whether this call is covered."
            )
            raise Refusal("balance_unavailable", message, retry_after=math.ceil(settings.every))
        limits = structs.replace(limits, ignores_balance=True)
    result, draft = await _try_each_unit(services, call, priced, limits, may_wait)
    short = result.shortfall
    may_be_topped_up = short and short.reason == "account_balance" and priced.account_secret and not result.hold
    if may_be_topped_up and await balances.read_again(upstream, priced.account_secret, priced.account):
        result, draft = await _try_each_unit(services, call, priced, limits, may_wait)
    quote = priced.quotes[draft.unit]
    # Shadow mode must not change what an app gets back.
    is_limited = quote.output and result.amount < quote.amount and not limits.only_watches
    limit = min(quote.output.limit_within(result.amount), quote.output.most) if quote.output and is_limited else None
    if result.shortfall is None:
        return Verdict(result, draft, output_limit=limit)
    is_overlooked = overlooked(result.shortfall, limits)
    refusal = refusal_for(result.shortfall, draft, limits, result.now, is_bound=quote.is_bound)
    is_sized_by_it = limits.only_watches or not is_overlooked
    if quote.output and result.room and is_sized_by_it and result.shortfall.reason in (*_SHORT_OF_MONEY, "max_cost"):
        _say_what_fits(refusal, quote.output, result.room.largest or 0)
    return Verdict(result, draft, refusal, is_overlooked, limit if is_overlooked else None)


def _sizing(quote: Quote, may_wait: bool) -> Sizing | None:
    if (output := quote.output) is None or (demand := quote.demand) is None:
        return Sizing(quote.amount, quote.amount) if may_wait else None
    tokens = TokensHeld(quote.input_tokens, demand.output.answers * demand.turns, output.fixed, output.rate)
    if output.least is None:
        return Sizing(quote.amount, quote.amount, tokens=tokens)
    if output.limit.asked is None:
        return Sizing(output.amount(output.least), output.amount(output.most), _SHARE, tokens=tokens)
    return Sizing(output.amount(output.least), quote.amount, after_holds=may_wait, tokens=tokens)


def _say_what_fits(refusal: Refusal, output: OutputRange, room: int) -> None:
    if (fits := output.limit_within(room)) >= output.limit.least:
        refusal.message += f" An output limit of {fits:,} tokens would fit."
        refusal.details["output_limit"] = fits
    else:
        refusal.message += " No output limit is low enough to fit."


async def _try_each_unit(
    services: Services, call: GuardedCall, priced: Priced, limits: Limits, may_wait: bool
) -> tuple[Admission, Hold]:
    """An account that pays in several units uses up one before the next."""
    units = [unit for unit in priced.account.units if unit in priced.quotes] or [*priced.quotes]
    for unit in units:
        draft, sizing = draft_hold(services, call, priced, unit), _sizing(priced.quotes[unit], may_wait)
        if priced.account.exempt and _is_exempt(call.operation, priced.quotes[unit], priced.account.exempt):
            limits = structs.replace(limits, ignores_balance=True)
        if call.is_quote:
            result = await services.context.ledger.run(partial(admission.assess, sizing=sizing), draft, limits)
        else:
            own_limits = limits if unit == units[-1] else structs.replace(limits, shadow=False)
            result = await write_hold(services, call, draft, own_limits, priced.quotes[unit], sizing)
        if result.hold or not result.shortfall or not (result.shortfall.reason == "account_balance" or limits.shadow):
            break
    return result, draft


def _is_exempt(operation: str, quote: Quote, exempt: list[str]) -> bool:
    """Whether the account's plan pays for the call, whatever its balance."""
    return f"operation:{operation}" in exempt or all(model in exempt for model in quote.choices)
