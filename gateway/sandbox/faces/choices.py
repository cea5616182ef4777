"""Choices and causes, which the encoder produces with no answering model."""

from starlette.responses import Response

from gateway.sandbox.core.account import ZERO
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Refused
from gateway.sandbox.faces.billing import Billing
from gateway.sandbox.faces.late_failures import is_held_and_free, plain_reply
from gateway.sandbox.faces.pricing import CHOICES_PRICE, DEFAULT_ENCODER, ENCODER_FACTORS, Work, steering
from gateway.sandbox.faces.settings import FacesSettings
from gateway.sandbox.faces.speakers import parse_encoder
from gateway.sandbox.faces.states import States
from gateway.sandbox.llm.chat import TOKEN
from gateway.sandbox.llm.prompts import prompt_tokens, tokens_in
from gateway.sandbox.llm.tokens import Usage

USUAL_CHOICES, MOST_CHOICES = 8, 32
MOST_STATE_TOKENS = 3000


class Choices:
    def __init__(self, settings: FacesSettings, billing: Billing, states: States) -> None:
        self._settings, self._billing, self._states = settings, billing, states

    def choose(self, call: Call) -> Response:
        settings, encoder = self._settings, self._encoder(call)
        _check_state(call)
        usage = Usage(self._input_tokens(call), settings.output_tokens, _count(call))
        exempt = settings.fast_price_needs_question and not call.text("instructions")
        factor = 1 if exempt else ENCODER_FACTORS[encoder]
        self._pay(Work(usage.prompt * factor, CHOICES_PRICE.of(usage) * factor))
        body = {
            "choices": [{"index": index, "text": TOKEN * usage.per_choice} for index in range(usage.choices)],
            "usage": {"input_tokens": usage.prompt, "output_tokens": usage.output},
        }
        return plain_reply(call, body, settings)

    def causes(self, call: Call) -> Response:
        self._pay(steering(self._encoder(call), self._input_tokens(call)))
        return plain_reply(call, {"causes": []}, self._settings)

    def _encoder(self, call: Call) -> str:
        model = call.text("model")
        return parse_encoder(model, self._settings) if model else DEFAULT_ENCODER

    def _input_tokens(self, call: Call) -> int:
        state = self._states.named_in(call, "state_id")
        return prompt_tokens(call) + (state.tokens if state else 0)

    def _pay(self, work: Work) -> None:
        if not is_held_and_free(self._settings):
            self._billing.pay(ZERO, work)


def _check_state(call: Call) -> None:
    state = call.text("state")
    if not (state or call.fields.get("state_id")):
        raise Refused(422, "state or state_id is required")
    # The body reader leaves three dots in place of a very long string.
    dropped = state == "..." and call.record.json is None
    if dropped or tokens_in(len((state or "").encode(errors="replace"))) > MOST_STATE_TOKENS:
        raise Refused(422, f"state may hold at most {MOST_STATE_TOKENS} tokens")


def _count(call: Call) -> int:
    count = call.fields.get("max_choices", USUAL_CHOICES)
    if type(count) is not int or not 1 <= count <= MOST_CHOICES:
        raise Refused(422, f"max_choices must be a whole number from 1 to {MOST_CHOICES}")
    return count
