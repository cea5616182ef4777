"""Documents and threads, which are free to store and billed when they are compiled."""

from dataclasses import dataclass
from decimal import Decimal

from cachetools import LRUCache
from starlette.responses import Response

from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, json_reply
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.faces.allowances import COMPILING
from gateway.sandbox.faces.billing import Billing
from gateway.sandbox.faces.errors import NO_CREDIT, coded
from gateway.sandbox.faces.pricing import COMPILE_PER_MILLION, RUSH_PREMIUM_PER_MILLION, Work, llm_cost
from gateway.sandbox.faces.settings import FacesSettings
from gateway.sandbox.faces.tasks import Tasks
from gateway.sandbox.llm.chat import TOKEN
from gateway.sandbox.llm.prompts import tokens_in
from gateway.sandbox.llm.tokens import MILLION, Usage

SOURCES_KEPT = 10_000


@dataclass(slots=True)
class Source:
    tokens: int
    compiled: bool = False


class Compiling:
    def __init__(self, account: Account, settings: FacesSettings, billing: Billing, tasks: Tasks) -> None:
        self._account, self._settings, self._billing, self._tasks = account, settings, billing, tasks
        self._sources: LRUCache[str, Source] = LRUCache(SOURCES_KEPT)

    def routes(self) -> Routes:
        return {
            "POST /v1/compile/documents": lambda call: self._store(call, self._account.new_id("doc_")),
            "PATCH /v1/compile/documents/{id}": lambda call: self._store(call, call.params["id"]),
            "POST /v1/compile/threads": lambda call: self._interview(call, self._account.new_id("thread_"), Source(0)),
            "POST /v1/compile/threads/{id}/messages": lambda call: self._interview(
                call, call.params["id"], self._source(call)
            ),
            "PATCH /v1/compile/threads/{id}/messages": lambda call: self._store(call, call.params["id"]),
            **{f"POST /v1/compile/{kind}/{{id}}/make": self._make for kind in ("documents", "threads")},
            **{
                f"POST /v1/{kind}/{{id}}/sync": self._sync for kind in ("compile/documents", "compile/threads", "faces")
            },
        }

    def _source(self, call: Call) -> Source:
        """An unknown id is taken for a source that was stored elsewhere, and that may since have changed."""
        return self._sources.get(call.params["id"]) or Source(self._settings.source_tokens)

    def _store(self, call: Call, source_id: str) -> Json:
        self._sources[source_id] = Source(tokens_in(call.record.size))
        return {"id": source_id}

    def _interview(self, call: Call, thread_id: str, thread: Source) -> Json:
        settings = self._settings
        usage = Usage(thread.tokens + tokens_in(call.record.size), settings.output_tokens)
        self._billing.check_chatgpt()
        if not self._billing.has_chatgpt():
            usd = llm_cost(settings.default_model, usage, settings)
            needs = {"needs_oauth": settings.plan != "free", "needs_credits": True, "plan": settings.plan}
            self._billing.admit(usd, coded(402, "compile_payment_required", NO_CREDIT, **needs))
            self._billing.charge(usd)
        self._sources[thread_id] = Source(usage.total)
        return {"id": thread_id, "question": TOKEN * usage.output}

    def _make(self, call: Call) -> Response:
        source = self._source(call)
        usd, tokens = self._accept(source, rushed=bool(call.fields.get("rush"))), source.tokens
        if self._settings.compile_seconds:
            self._account.after(self._settings.compile_seconds, lambda: self._finish(usd, tokens))
        else:
            self._finish(usd, tokens)
        return json_reply({"id": call.params["id"], "status": "compiling"}, 202)

    def _sync(self, call: Call) -> Json:
        source = self._source(call)
        usd = self._accept(source, rushed=False)
        self._finish(usd, source.tokens)
        overflow = self._settings.plan != "free" and usd > 0
        return {"id": call.params["id"], "tokens_charged": source.tokens, "overflow_billed": overflow}

    def _accept(self, source: Source, *, rushed: bool) -> Decimal:
        """Refuse the work, or draw on the allowance and return the credits that are due when it ends."""
        if source.compiled:
            raise coded(409, "already_compiled", "The source has not changed since it was compiled")
        work = Work(source.tokens, source.tokens * COMPILE_PER_MILLION / MILLION)
        usd = self._billing.uncovered(work, COMPILING)
        premium = source.tokens * RUSH_PREMIUM_PER_MILLION / MILLION if rushed else ZERO
        self._billing.admit(premium, coded(402, "insufficient_credit_for_rush", NO_CREDIT, rush_premium_usd=premium))
        self._billing.admit(usd + premium)
        if not usd:
            self._billing.draw(work, COMPILING)
        source.compiled = True
        return usd + premium

    def _finish(self, usd: Decimal, tokens: int) -> None:
        self._billing.charge(usd)
        if self._settings.auto_style:
            self._tasks.build_style_unprompted(tokens)
