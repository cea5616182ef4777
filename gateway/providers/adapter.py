"""The adapter of the generic profile, which the others extend."""

import re
from functools import partial
from typing import Any, ClassVar

from gateway.ledger.accounts import Reading
from gateway.ledger.meters import Listed
from gateway.ledger.records import Job, Meter
from gateway.ledger.settlement import JobEnd, Outcome
from gateway.money import LARGEST_COST, ONE, read_balance, read_cost
from gateway.policy import pricing
from gateway.policy.pricing import Quote
from gateway.policy.schema import Cost, Provider
from gateway.policy.source import Unquoted
from gateway.policy.tokens import most_tokens
from gateway.providers.api import Api, ApiError, dig, items, parse_json
from gateway.providers.exchange import Charge, Intent, PriceOf, PriceTable, Reply, Request, SessionState
from gateway.refusal import Refusal

CALL = Intent()

_MOST_TOKENS = 10**9
_NOT_CARRIED_OUT = (301, 307, 308, 503)  # beside every 4xx
_CACHE_COUNTS = ("cache_creation_input_tokens", "cache_read_input_tokens")
_PLACEHOLDER = re.compile(r"\{(reason|message|status|details)\}")
_LITERAL = re.compile(r"true|false|-?(0|[1-9]\d*)(\.\d+)?")


class Adapter:
    field_names: ClassVar[tuple[str, ...]] = ()  # the request fields that it reads
    has_prices: ClassVar = False
    prices_differ_by_account: ClassVar = False
    polls_a_minute: ClassVar = 20  # for single jobs and sessions, per account
    quick_jobs: ClassVar = False  # they end within seconds
    # Free operations that the gateway takes an interest in.
    job_polls: ClassVar[frozenset[str]] = frozenset()
    session_calls: ClassVar[frozenset[str]] = frozenset()
    balance_views: ClassVar[frozenset[str]] = frozenset()

    def __init__(self, settings: Provider) -> None:
        self.settings = settings
        self.has_balance = settings.balance.route is not None or type(self).read_balance is not Adapter.read_balance

    def secret_of(self, request: Request) -> str:
        """The secret that pays for a request."""
        if self.settings.secret:
            return self.settings.secret.get_secret_value()
        sent = (request.header(name.encode()).split() for name, _ in self.settings.credential)
        return next((words[-1].decode("latin-1") for words in sent if words), "")

    # Money

    async def read_balance(self, api: Api) -> Reading:
        route, path = self.settings.balance.route, self.settings.balance.path
        assert route is not None
        assert path is not None
        document = await api.call("GET" if route.method == "*" else route.method, route.path)
        return Reading({self.settings.unit: required_balance(dig(document, *path.split(".")))})

    async def identify(self, api: Api) -> str | None:
        """The account's id, where a reading lacks it."""
        return None

    async def read_prices(self, api: Api) -> PriceTable:
        return {}

    async def read_usage(self, api: Api, since: float, until: float) -> list[Charge] | None:
        """None if the provider keeps no history that can be read."""
        return None

    async def balance_view(self, api: Api, request: Request, spendable: int, cost: PriceOf) -> Any:
        """The reply to one of `balance_views`, showing a gateway key what it can spend."""
        raise NotImplementedError

    # One call

    def rewrites(self, request: Request) -> bool:
        return False

    def rewrite(self, request: Request, body: bytes) -> bytes:
        """Turn a request that the provider would not take into one that it does."""
        return body

    def intent(self, request: Request) -> Intent:
        return Intent("start", meter=Meter("socket")) if request.websocket else CALL

    def quote(self, request: Request, cost: Cost, seconds: float, price_of: PriceOf) -> Quote:
        return self.quote_at(request, cost, seconds)

    def quote_at(self, request: Request, cost: Cost, seconds: float, *, unseen_input: bool = False) -> Quote:
        fields, settings = request.fields, self.settings.tokens
        tokens = partial(most_tokens, fields, request.size, settings, unseen=unseen_input, path=request.plain_path)
        return pricing.quote(cost, fields, seconds, tokens)

    def outcome(self, request: Request, quote: Quote, reply: Reply, unit: str) -> Outcome:
        """What a success means for the hold."""
        cost = self.stated_cost(reply)
        if cost is None and not (self.settings.cost_header and quote.price.per_million_tokens is None):
            cost = cost_of_usage(quote, reply)
        return posted(cost)

    def failure(self, reply: Reply, unit: str) -> Outcome:
        """What an error means for the hold, whether it came as a status or inside a 200."""
        if reply.error and (cost := self.stated_cost(reply)) is not None:
            return Outcome("post" if cost else "void", cost=cost)
        return Outcome("uncertain" if may_have_run(reply.status) and not self.is_out_of_money(reply) else "void")

    def stated_cost(self, reply: Reply) -> int | None:
        stated = (read_cost(reply.header(name.lower().encode())) for name in self.settings.cost_header)
        return next((cost for cost in stated if cost is not None), None)

    def is_out_of_money(self, reply: Reply) -> bool:
        return reply.status == 402

    def error_body(self, refusal: Refusal, path: str) -> Any:
        values = {"reason": refusal.reason, "message": refusal.message, "status": refusal.status}
        return _fill(self.settings.error, values | {"details": refusal.details})

    def error_reply(self, refusal: Refusal, request: Request) -> tuple[int, Any]:
        return refusal.status, self.error_body(refusal, request.plain_path)

    def socket_ending(self, reason: str) -> tuple[Any, str]:
        """A last event for a WebSocket that the gateway ends, or None, and the reason to close it with."""
        return None, f"creditgate: {reason}"

    # Jobs

    def jobs_ended(self, request: Request, reply: Reply) -> list[JobEnd]:
        """What the reply to one of `job_polls` says."""
        return []

    async def read_job(self, api: Api, job: Job) -> list[JobEnd]:
        return []

    def job_behind(self, charge: Charge) -> Job | None:
        """The job that a row of the usage history paid for."""
        return None

    # Sessions

    def started(self, request: Request, quote: Quote, reply: Reply) -> tuple[str, str]:
        """The id of the session that a start opened, if any, and the price row that it really runs at."""
        return "", quote.basis

    def minted(self, request: Request, reply: Reply) -> tuple[str, str]:
        """The id that a mint gives its session, and the token if it can be used as a credential."""
        return "", ""

    def session_state(self, request: Request, reply: Reply) -> SessionState:
        """What the reply to a call on one session says."""
        return SessionState()

    async def read_session(self, api: Api, meter: Meter) -> SessionState | None:
        """None if there is no way to read this session alone."""
        return None

    async def end_session(self, api: Api, meter: Meter) -> SessionState:
        raise ApiError("this provider's sessions cannot be ended")

    async def list_sessions(self, api: Api, *, recent: bool = False) -> list[Listed]:
        raise ApiError("this provider lists no sessions")


def may_have_run(status: int) -> bool:
    return not (400 <= status < 500 or status in _NOT_CARRIED_OUT)


def posted(cost: int | None, job: Job | None = None) -> Outcome:
    return Outcome("post", cost=cost, job=job, estimated=cost is None)


def cost_of_usage(quote: Quote, reply: Reply, model: str = "") -> int | None:
    """At the model that answered; if that is not clear, at the dearest that could have. None if it cannot be read."""
    answered = quote.choices.get(model)
    prices = [answered] if answered else list(quote.choices.values())
    rates = [price.per_million_tokens for price in prices if price.per_million_tokens]
    used = tokens_used(reply, writes=any(rate.output for rate in rates)) if rates else (0, 0)
    if used is None or any(price.per_minute for price in prices):
        return None
    costs = {pricing.amount_of(price, 0, lambda _: used) for price in prices}
    return max(costs) if max(costs) <= LARGEST_COST and (rates or len(costs) == 1) else None


def required_balance(value: object) -> int:
    if (balance := read_balance(value)) is None:
        raise ApiError("the reply holds no balance")
    return balance


def amount_used(value: object) -> int:
    """Something to take off a balance. Reading nonsense as zero would overstate what is left."""
    if (amount := read_cost(0 if value is None else value)) is None:
        raise ApiError("the reply holds an amount that makes no sense")
    return amount


def read_seconds(value: object) -> float | None:
    amount = read_cost(value)
    return None if amount is None else amount / ONE


def tokens_used(reply: Reply, *, writes: bool) -> tuple[int, int] | None:
    """Input and output tokens, or None unless the reply tells them in full and they make sense."""
    usage = {name: count for name, count in reply.usage.items() if count is not None}
    total = usage.get("total_tokens", 0)
    read = usage.get("prompt_tokens", usage.get("input_tokens", None if writes else total))
    written = usage.get("completion_tokens", usage.get("output_tokens", None if writes else 0))
    counts: list[Any] = [total, written, read]
    # `prompt_tokens` is the whole prompt. In the Messages format, cached input and some iterations come on top.
    extra = [step for step in items(usage, "iterations") if step.get("type") in ("compaction", "advisor_message")]
    cached = [usage.get(name, 0) for name in _CACHE_COUNTS]
    counts += [] if "prompt_tokens" in usage else cached
    counts += [step.get(name) or 0 for step in extra for name in ("input_tokens", *_CACHE_COUNTS)]
    more_written = [step.get("output_tokens") or 0 for step in extra]
    if not reply.complete or not all(type(n) is int and 0 <= n <= _MOST_TOKENS for n in counts + cached + more_written):
        return None
    read = sum(counts[2:])
    # Every call reads something, so zeros mean "not counted". Some models count reasoning in the total alone.
    return (read, max(counts[1] + sum(more_written), total - read)) if read else None


def _fill(template: Any, values: dict[str, Any]) -> Any:
    if isinstance(template, dict):
        return {name: _fill(item, values) for name, item in template.items()}
    if isinstance(template, list):
        return [_fill(item, values) for item in template]
    if not isinstance(template, str):
        return template
    if isinstance(template, Unquoted) and _LITERAL.fullmatch(template):
        return parse_json(template.encode())
    if alone := _PLACEHOLDER.fullmatch(template):
        return values[alone[1]]
    return str(_PLACEHOLDER.sub(lambda found: str(values[found[1]]), template))
