"""What YAML alone can say about a provider. It serves the generic profile, and wherever another has no code."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from msgspec import structs

from gateway.billing import BalanceReading, Job, Outcome
from gateway.documents import dig, field_text, parse_json
from gateway.money import read_cost
from gateway.policy.costs import Cost
from gateway.policy.schema import OutOfMoney, Provider
from gateway.policy.source import Unquoted
from gateway.pricing import quotes
from gateway.pricing.fields import Fields
from gateway.pricing.output_limits import OutputLimit
from gateway.pricing.quotes import Quote
from gateway.pricing.rates import Vendor
from gateway.pricing.tokens import Demand, demand_of
from gateway.pricing.usage import cost_of_usage, reply_field
from gateway.providers.api import Api, required_balance
from gateway.providers.calls import Call, PriceOf, Reply
from gateway.providers.generic_jobs import background_job, job_outcome
from gateway.refusal import Refusal

_NOT_CARRIED_OUT = (301, 307, 308, 503)  # So is every 4xx.
_DEFAULT_ERROR = {"error": {"code": "{reason}", "message": "{message}", "details": "{details}"}}
_PLACEHOLDER = re.compile(r"\{(reason|message|status|details)\}")
_LITERAL = re.compile(r"true|false|-?(0|[1-9]\d*)(\.\d+)?")


class Generic:
    vendor = Vendor()

    def __init__(self, settings: Provider) -> None:
        self._settings = settings

    def quote(self, call: Call, cost: Cost, seconds: float, price_of: PriceOf) -> Quote:
        return self.quote_fields(call, call.fields, cost, seconds)

    def quote_fields(
        self, call: Call, fields: Fields, cost: Cost, seconds: float, demand: Callable[[Call], Demand] | None = None
    ) -> Quote:
        """A quote for the call as if these fields picked its price."""
        return quotes.quote(cost, fields, seconds, partial(demand or self.demand, call))

    def demand(self, call: Call) -> Demand:
        return demand_of(call.fields, call.size, call.path, self._settings.tokens, self.vendor)

    def side_demand(self, call: Call) -> Demand:
        """For a model call that reads the request's input, but whose output no field of the request limits."""
        output = OutputLimit(self._settings.tokens.default_output)
        return structs.replace(self.demand(call), output=output, asks_for_usage=False)

    def outcome(self, call: Call, quote: Quote, reply: Reply, unit: str) -> Outcome:
        operation = self._settings.operations[call.operation]
        cost = self.stated_cost(reply)
        if cost is None and operation.cost_field:
            cost = read_cost(reply_field(reply.document, reply.usage, operation.cost_field))
        # Where the provider states the cost, a flat price is only the most that it can be.
        is_only_bound = (self._settings.cost_header or operation.cost_field) and not (quote.demand or quote.price.used)
        if cost is None and not is_only_bound:
            cost = cost_of_usage(quote, reply.usage, reply.details, document=reply.document)
        if operation.job:
            return job_outcome(call, operation, quote, reply, cost)
        return posted(cost, background_job(call, quote, reply) if cost is None else None)

    def failure(self, reply: Reply, unit: str) -> Outcome:
        if reply.error and (cost := self.stated_cost(reply)) is not None:
            return Outcome("post" if cost else "void", cost=cost)
        return Outcome("uncertain" if may_have_run(reply.status) else "void")

    def stated_cost(self, reply: Reply) -> int | None:
        stated = (read_cost(reply.header(name.lower().encode())) for name in self._settings.cost_header)
        return next((cost for cost in stated if cost is not None), None)

    def is_out_of_money(self, reply: Reply) -> bool:
        """Such a reply is never retried and never charged."""
        document = reply.error or reply.document
        document = document[0] if isinstance(document, list) and len(document) == 1 else document
        return reply.status == 402 or any(
            _matches(rule, reply.status, document) for rule in self._settings.out_of_money
        )

    def error_reply(self, refusal: Refusal, call: Call) -> tuple[int, Any]:
        values = {"reason": refusal.reason, "message": refusal.message, "status": refusal.status}
        template = _DEFAULT_ERROR if self._settings.error is None else self._settings.error
        return refusal.status, _fill(template, values | {"details": refusal.details})


class GenericBalance:
    def __init__(self, settings: Provider) -> None:
        assert settings.balance.route is not None
        self._route, self._path, self._unit = settings.balance.route, settings.balance.path or "", settings.unit

    async def read_balance(self, api: Api) -> BalanceReading:
        document = await api.call("GET" if self._route.method == "*" else self._route.method, self._route.path)
        return BalanceReading({self._unit: required_balance(dig(document, *self._path.split(".")))})


PROVIDER = Generic


def may_have_run(status: int) -> bool:
    return not (400 <= status < 500 or status in _NOT_CARRIED_OUT)


def posted(cost: int | None, job: Job | None = None) -> Outcome:
    return Outcome("post", cost=cost, job=job, estimated=cost is None)


def _matches(rule: OutOfMoney, status: int, document: Any) -> bool:
    if rule.status not in (None, status):
        return False
    text = field_text(document, rule.field or "")
    return not rule.field or text in rule.equals or any(part.lower() in text.lower() for part in rule.contains)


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
