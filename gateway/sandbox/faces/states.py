"""States: conversations that Faces keeps, whose history is added to later prompts."""

from dataclasses import dataclass

from cachetools import LRUCache

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.faces.billing import Billing
from gateway.sandbox.faces.pricing import llm_cost
from gateway.sandbox.faces.settings import FacesSettings
from gateway.sandbox.llm.prompts import tokens_in
from gateway.sandbox.llm.tokens import Usage

IDLE_SECONDS = 30 * 24 * 3600
STATES_KEPT = 10_000
COLLECTIONS = ("states", "conversations", "sessions")


@dataclass(slots=True)
class State:
    tokens: int
    expires: float


class States:
    def __init__(self, account: Account, settings: FacesSettings, billing: Billing) -> None:
        self._account, self._settings, self._billing = account, settings, billing
        self._states: LRUCache[str, State] = LRUCache(STATES_KEPT)

    def routes(self) -> Routes:
        return {
            **{f"POST /v1/{name}": self._open for name in COLLECTIONS},
            **{f"DELETE /v1/{name}/{{id}}": self._close for name in COLLECTIONS},
            "POST /v1/states/{id}/items": self._add_items,
            "PATCH /v1/states/{id}/premises": self._touch,
            **{
                f"POST /v1/states/{{id}}/{action}": self._touch
                for action in ("premises", "claim", "release", "release-session")
            },
            "POST /v1/states/{id}/compact": self._compact,
        }

    def named_in(self, call: Call, field: str) -> State | None:
        value = call.fields.get(field)
        state_id = value.get("id") if isinstance(value, dict) else value
        if not isinstance(state_id, str | None):
            raise Refused(422, f"{field} must name a state")
        return self._use(state_id) if state_id else None

    def _use(self, state_id: str) -> State:
        """An unknown id is taken for a state that was opened elsewhere."""
        now = self._account.now
        state = self._states.setdefault(state_id, State(self._settings.history_tokens, now + IDLE_SECONDS))
        if now >= state.expires:
            raise Refused(404, "The state is closed or has lapsed")
        state.expires = now + IDLE_SECONDS
        return state

    def _open(self, call: Call) -> Json:
        state_id, now = self._account.new_id("state_"), self._account.now
        self._states[state_id] = State(0, now + IDLE_SECONDS)
        return {
            "id": state_id,
            "model": call.text("model"),
            "turns": 0,
            "items": [],
            "status": "open",
            "created_at": timestamp(now),
            "expires_at": timestamp(now + IDLE_SECONDS),
        }

    def _close(self, call: Call) -> Json:
        self._states[call.params["id"]] = State(0, self._account.now)
        return {"id": call.params["id"], "status": "closed"}

    def _touch(self, call: Call) -> Json:
        return {"id": call.params["id"], "expires_at": timestamp(self._use(call.params["id"]).expires)}

    def _add_items(self, call: Call) -> Json:
        self._use(call.params["id"]).tokens += tokens_in(call.record.size)
        return self._touch(call)

    def _compact(self, call: Call) -> Json:
        state = self._use(call.params["id"])
        usage = Usage(state.tokens, self._settings.output_tokens)
        self._billing.pay(llm_cost(self._settings.default_model, usage, self._settings))
        state.tokens = usage.output
        return {"id": call.params["id"], "usage": {"input_tokens": usage.prompt, "output_tokens": usage.output}}
