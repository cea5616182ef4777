"""The tables that publish the models: one for each kind of key, and a public one."""

from starlette.responses import RedirectResponse, Response

from gateway.sandbox.apertis.keys import on_subscription
from gateway.sandbox.apertis.models import CODE_PREFIX, MODELS, Model
from gateway.sandbox.apertis.pricing import multiplier
from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.llm.tokens import MILLION

CONTEXT_LENGTH = 128_000
# These stay out of the subscription list, although the quota pays for them.
UNLISTED_ON_PLAN = ("unpriced",)


class Catalogue:
    def __init__(self, settings: ApertisSettings) -> None:
        self._settings = settings

    def for_key(self, call: Call) -> Json:
        allowed = self._settings.allowed_models
        names = [name for name, model in MODELS.items() if model.enabled and (allowed is None or name in allowed)]
        rows = self._plan_rows(names) if on_subscription(call) else [self._payg_row(name) for name in names]
        about = {"object": "model", "created": 0, "owned_by": "sandbox", "context_length": CONTEXT_LENGTH}
        return {"object": "list", "data": [row | about for row in rows]}

    def public(self, call: Call) -> Json:
        rows = [
            {"model_id": name, "category": model.category, "context_length": CONTEXT_LENGTH}
            | self._pricing(model)
            | {"is_enabled": model.enabled, "is_deprecated": not model.enabled}
            for name, model in MODELS.items()
        ]
        page = call.page(default_limit=100, max_limit=self._settings.page_limit)
        pagination = {
            "total": len(rows),
            "limit": page.stop - page.start,
            "offset": page.start,
            "has_more": page.stop < len(rows),
        }
        return {"success": True, "data": {"models": rows[page], "pagination": pagination}}

    def _plan_rows(self, names: list[str]) -> list[Json]:
        names = [name for name in names if name not in UNLISTED_ON_PLAN]
        if self._settings.code_factor != 1:
            names += [CODE_PREFIX + name for name in names if MODELS[name].category == "chat"]
        return [
            {"id": name, "multiplier": quota, "tier": self._settings.plan_type}
            for name in names
            if (quota := multiplier(name, self._settings)) is not None
        ]

    def _payg_row(self, name: str) -> Json:
        pricing = _without_empty(self._pricing(MODELS[name]))
        if "price_table" in pricing:
            pricing["price_table"] = [_without_empty(row) for row in pricing["price_table"]]
        return {"id": name, "pricing": pricing | {"currency": "USD"}} if pricing else {"id": name}

    def _pricing(self, model: Model) -> Json:
        pricing: Json = {"charge_type": model.charge_type}
        if model.listed:
            pricing["input_price"] = model.listed.input * self._settings.prices_per / MILLION
            pricing["output_price"] = model.listed.output * self._settings.prices_per / MILLION
        table = [{"spec": row.spec, "price": row.price, "resolution": row.resolution} for row in model.price_table]
        return pricing | {"price_table": table}


def add_trailing_slash(call: Call) -> Response:
    query = f"?{call.record.query}" if call.record.query else ""
    return RedirectResponse(f"{call.record.path}/{query}", 301)


def _without_empty(fields: Json) -> Json:
    return {name: value for name, value in fields.items() if value}
