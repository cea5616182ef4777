"""The three chat routes, and the decision routes that are priced like them."""

from dataclasses import replace
from decimal import Decimal
from itertools import chain

from starlette.responses import Response

from gateway.sandbox.core.account import ZERO, Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused, to_json
from gateway.sandbox.faces.billing import Billing
from gateway.sandbox.faces.errors import late_error_body, late_error_events
from gateway.sandbox.faces.late_failures import is_free_failure, is_held_and_free, plain_reply
from gateway.sandbox.faces.pricing import CHATGPT_LLMS, DECISION_LLM, DEFAULT_ENCODER, llm_cost, steering
from gateway.sandbox.faces.settings import FacesSettings
from gateway.sandbox.faces.speakers import Speaker, parse_speaker
from gateway.sandbox.faces.states import State, States
from gateway.sandbox.llm.chat import FORMATS, Answer
from gateway.sandbox.llm.prompts import count_images, longest_message_tokens
from gateway.sandbox.llm.streams import Event, cut_after, is_streamed, stream_reply
from gateway.sandbox.llm.tokens import Usage, chat_usage

MOST_PER_MESSAGE, MOST_PER_REQUEST = 30_000, 62_000
KEEP_ALIVE = Event(": keep-alive\n\n")


class Chat:
    def __init__(self, account: Account, settings: FacesSettings, billing: Billing, states: States) -> None:
        self._account, self._settings, self._billing, self._states = account, settings, billing, states

    def answer(self, call: Call) -> Response:
        settings = self._settings
        speaker = parse_speaker(call.required("model"), settings, settings.default_model)
        sent, state = chat_usage(call, settings), self._states.named_in(call, "conversation")
        if speaker.encoder:
            _check_size(call, sent)
        if speaker.llm in CHATGPT_LLMS:
            self._billing.check_chatgpt()
        by_chatgpt = speaker.llm in CHATGPT_LLMS and settings.chatgpt_pays_for_chat and self._billing.has_chatgpt()

        read = self._as_read(speaker, sent, state)
        shown = read if settings.usage_includes_added else sent
        for_llm, for_face = ZERO if by_chatgpt else llm_cost(speaker.llm, read, settings), ZERO
        if not self._fails_free(call):
            for_face = self._pay(speaker, for_llm, sent, read)
            if state:
                state.tokens += sent.total

        answer = FORMATS[call.record.path](self._account.new_id("a"), speaker.llm, int(self._account.now), shown)
        if is_streamed(call):
            return self._stream(call, answer)
        usd = for_llm + for_face if settings.cost_header_includes_face else for_llm
        headers = {
            f"x-{settings.brand}-cost-usd": f"{usd.normalize():f}",
            f"x-{settings.brand}-billing": "oauth" if by_chatgpt else "credits",
            f"x-{settings.brand}-provider": "sandbox",
        }
        return plain_reply(call, answer.whole(), settings, headers)

    def decide(self, call: Call) -> Response:
        settings, model = self._settings, call.text("model")
        speaker = parse_speaker(model, settings, DECISION_LLM) if model else Speaker(DECISION_LLM, DEFAULT_ENCODER)
        sent = chat_usage(call, settings)
        read = self._as_read(speaker, sent, self._states.named_in(call, "state_id"))
        if not is_held_and_free(settings):
            self._pay(speaker, llm_cost(speaker.llm, read, settings), sent, read)
        shown = read if settings.usage_includes_added else sent
        usage = {"input_tokens": shown.prompt, "output_tokens": shown.output}
        return plain_reply(call, {"id": self._account.new_id("decision_"), "usage": usage}, settings)

    def _as_read(self, speaker: Speaker, sent: Usage, state: State | None) -> Usage:
        added = (self._settings.added_tokens if speaker.encoder else 0) + (state.tokens if state else 0)
        return replace(sent, prompt=sent.prompt + added)

    def _pay(self, speaker: Speaker, for_llm: Decimal, sent: Usage, read: Usage) -> Decimal:
        encoded = read if self._settings.steering_counts_added else sent
        return self._billing.pay(for_llm, steering(speaker.encoder, encoded.prompt))

    def _fails_free(self, call: Call) -> bool:
        settings = self._settings
        if not is_streamed(call):
            return is_held_and_free(settings)
        began = settings.stream_error == "event" and settings.output_began
        return settings.stream_error is not None and is_free_failure(settings, output_began=began)

    def _stream(self, call: Call, answer: Answer) -> Response:
        settings, path = self._settings, call.record.path
        if settings.stream_error == "bare":
            return Response(to_json(late_error_body(path, settings)), media_type="text/event-stream")
        events = answer.events(call.fields, settings.stream_usage)
        if settings.stream_error:
            delivered = (answer.usage.output + 1) // 2 if settings.output_began else 0
            events = chain(cut_after(events, delivered), late_error_events(path, settings))
        return stream_reply(chain([KEEP_ALIVE], events), settings.stream_delay)


def _check_size(call: Call, sent: Usage) -> None:
    if count_images(call):
        raise Refused(422, "A face cannot read images")
    if sent.prompt > MOST_PER_REQUEST:
        raise Refused(422, f"A request to a face may hold at most {MOST_PER_REQUEST} tokens")
    if sent.prompt > MOST_PER_MESSAGE and longest_message_tokens(call) > MOST_PER_MESSAGE:
        raise Refused(422, f"A message to a face may hold at most {MOST_PER_MESSAGE} tokens")
