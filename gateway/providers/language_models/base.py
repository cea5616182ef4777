"""Quotes from the policy's rows and then the catalogue, and sorts out what a request cannot bound."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from msgspec import structs

from gateway.policy.costs import Cost, row_for
from gateway.policy.schema import Provider
from gateway.pricing.fields import as_text
from gateway.pricing.quotes import Quote, with_extra
from gateway.providers.calls import Call, Intent, PriceOf, plain_intent
from gateway.providers.generic import Generic
from gateway.providers.language_models.catalogue import Catalogue

# These are operations in each profile. A call that includes one is refused to gateway keys until it has a cost.
UNCAPPED = "tools.uncapped"  # It shows in the reply's usage, so its cost is only held.
UNMETERED = "tools.unmetered"  # No reply shows its fee, so its cost is charged too.

TOOL_PROMPT = 1000  # The tokens that a provider may add to explain tools to its model.


class LanguageModels(Generic, ABC):
    catalogue_id: str
    max_output: ClassVar[dict[str, int | None]]

    def __init__(self, settings: Provider) -> None:
        super().__init__(settings)
        self._catalogue = Catalogue(self.catalogue_id, self.max_output)

    @abstractmethod
    def unbounded(self, call: Call) -> dict[str, str]:
        """Which of the two operations above a chat includes, and what in it makes that so."""

    def listed_price(self, operation: str, model: str, at: float) -> Cost | None:
        price = self._catalogue.price(model, at)
        rates = price.per_million_tokens if price else None
        return (
            price
            if rates and operation in ("chat", "embeddings") and (operation == "chat") == bool(rates.output)
            else None
        )

    def catalogue(self, operation: str, at: float) -> dict[str, Cost]:
        return {name: price for name in self._catalogue.names() if (price := self.listed_price(operation, name, at))}

    def intent(self, call: Call) -> Intent:
        includes = self.unbounded(call) if call.operation == "chat" and call.fields.readable else {}
        return Intent(includes=includes) if includes else plain_intent(call)

    def quote(self, call: Call, cost: Cost, seconds: float, price_of: PriceOf) -> Quote:
        quote = self.quote_fields(call, call.fields, self.with_listed(cost, call, call.fields.all("model")), seconds)
        for operation in self.intent(call).includes:
            if own := price_of(operation):
                extra = self.quote_fields(call, call.fields, own, seconds)
                quote = with_extra(quote, extra)
                quote = structs.replace(quote, charged_on_top=extra.amount) if operation == UNMETERED else quote
        return quote

    def with_listed(self, cost: Cost, call: Call, models: list[Any]) -> Cost:
        """The table, with the catalogue's row for each of these models that the policy has none for."""
        if cost.by != "model":
            return cost
        names = [name for name in map(as_text, models) if row_for(cost, name) is None]
        listed = {name: price for name in names if (price := self.listed_price(call.operation, name, call.at))}
        return cost.model_copy(update={"prices": cost.prices | listed}) if listed else cost


def texts(call: Call, path: str) -> list[str]:
    """A value that is no text stands as "?", which no provider's list of harmless values has."""
    return [as_text(value) or "?" for value in call.fields.present(path)]
