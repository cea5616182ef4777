"""The three chat routes, with everything that changes what they cost."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from starlette.responses import Response

from gateway.sandbox.apertis.billing import Billing
from gateway.sandbox.apertis.compression import Compression
from gateway.sandbox.apertis.errors import EMPTY_ERROR
from gateway.sandbox.apertis.fallbacks import actual_model_header, answering_model
from gateway.sandbox.apertis.models import WEB_SUFFIX, listed_name
from gateway.sandbox.apertis.pricing import Step, price_step
from gateway.sandbox.apertis.rate_limits import RequestLimits
from gateway.sandbox.apertis.records import Entry, Records
from gateway.sandbox.apertis.response_cache import ResponseCache
from gateway.sandbox.apertis.settings import ApertisSettings
from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import json_reply
from gateway.sandbox.llm.chat import CHAT, FORMATS, MESSAGES, RESPONSES, Answer
from gateway.sandbox.llm.streams import cut_after, is_streamed, stream_reply
from gateway.sandbox.llm.tokens import Iteration, Usage, chat_usage


class Chat:
    def __init__(
        self, account: Account, settings: ApertisSettings, billing: Billing, records: Records, limits: RequestLimits
    ) -> None:
        self._account, self._settings = account, settings
        self._billing, self._records, self._limits = billing, records, limits
        self._cache = ResponseCache(account, settings)

    def answer(self, call: Call) -> Response:
        settings, asked = self._settings, call.required("model")
        usage, compression = chat_usage(call, settings), Compression.asked_for(call, settings)
        name = answering_model(call, asked, settings, self._limits)
        if cached := self._cache.find(call):
            self._records.add(call, [Entry.free(call, cached.answer.model, cached.answer.usage, "free_cache_hit")])
            return self._reply(call, cached.answer, cached.headers)

        headers = actual_model_header(asked, name)
        summary = compression.summarize(name, usage.prompt, settings) if compression else None
        if compression:
            headers["X-Compression-Applied"] = "true" if summary else "false"
        usage = self._as_read(call, name, replace(usage, prompt=summary.usage.output) if summary else usage)
        answer = self._write(call, name, usage)
        earlier = [*([summary] if summary else []), *(self._price_iteration(name, each) for each in usage.iterations)]

        cut = settings.cut_stream_after
        if is_streamed(call) and cut is not None and cut < usage.output:
            entry = self._bill(call, earlier, name, _delivered(usage, cut), free_reason="free_upstream_cut_short")
            if cut:
                entry.reason = "billed_partial_upstream_cut_short"
            return self._reply(call, answer, headers, cut=cut)
        entry = self._bill(call, earlier, name, usage, free_reason="free_empty_answer")
        self._cache.keep(call, answer, headers)
        return self._reply(call, answer, headers, on_hang_up=partial(self._hung_up, call, entry))

    def _as_read(self, call: Call, name: str, usage: Usage) -> Usage:
        """Add what the request does not show: search results, the prompt cache and further iterations."""
        settings = self._settings
        prompt = usage.prompt + (settings.web_tokens if name.endswith(WEB_SUFFIX) else 0)
        read = min(settings.cache_read_tokens, prompt)
        iterations = []
        if call.record.path == MESSAGES and settings.compaction_tokens:
            iterations.append(Iteration("compaction", settings.compaction_tokens, settings.output_tokens))
        if call.record.path == MESSAGES and settings.advisor_model:
            iterations.append(Iteration("advisor_message", prompt, settings.output_tokens, settings.advisor_model))
        return replace(
            usage,
            prompt=prompt,
            cache_read=read,
            cache_write=min(settings.cache_write_tokens, prompt - read),
            audio=settings.audio_tokens,
            iterations=tuple(iterations),
        )

    def _write(self, call: Call, name: str, usage: Usage) -> Answer:
        if not self._settings.usage_details:
            usage = Usage(usage.prompt, usage.per_choice, usage.choices, usage.cut_short)
        return FORMATS[call.record.path](self._account.new_id("a"), listed_name(name), int(self._account.now), usage)

    def _price_iteration(self, name: str, iteration: Iteration) -> Step:
        step = price_step(iteration.model or name, Usage(iteration.input, iteration.output), self._settings, {})
        return replace(step, quota=ZERO)  # Quota is drawn by the request, whatever its tokens.

    def _bill(self, call: Call, earlier: list[Step], name: str, usage: Usage, free_reason: str) -> Entry:
        """Record the call and return the answer's own entry. An answer with no output is admitted but not charged."""
        step = price_step(name, usage, self._settings, call.fields)
        if usage.output:
            entries = self._billing.pay(call, [*earlier, step])
        else:
            self._billing.admit(call, [*earlier, step])
            entries = [*self._billing.pay(call, earlier), Entry.free(call, step.model, usage, free_reason)]
        self._records.add(call, entries)
        return entries[-1]

    def _hung_up(self, call: Call, entry: Entry, sent: int) -> None:
        with self._account:
            if self._settings.hang_up_billing == "full" or sent >= entry.usage.output:
                return
            entry.usage, entry.reason = _delivered(entry.usage, sent), "billed_partial_client_disconnect"
            usd = min(price_step(entry.model, entry.usage, self._settings, call.fields).usd, entry.usd)
            self._billing.refund(call, entry.usd - usd)
            entry.usd = usd

    def _reply(
        self,
        call: Call,
        answer: Answer,
        headers: dict[str, str],
        cut: int | None = None,
        on_hang_up: Callable[[int], None] | None = None,
    ) -> Response:
        settings, path = self._settings, call.record.path
        if not is_streamed(call):
            error = {"error": EMPTY_ERROR} if settings.empty_error and path == CHAT else {}
            return json_reply(answer.whole() | error, headers=headers)
        hides_usage = path == RESPONSES and not settings.responses_stream_usage and settings.stream_usage != "always"
        events = answer.events(call.fields, "never" if hides_usage else settings.stream_usage)
        reply = stream_reply(events if cut is None else cut_after(events, cut), settings.stream_delay, on_hang_up)
        reply.headers.update(headers)
        return reply


def _delivered(usage: Usage, tokens: int) -> Usage:
    return replace(usage, per_choice=tokens, choices=1)
