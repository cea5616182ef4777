"""Cloud avatars in the customer's own room, and the scoped tokens that start them."""

from gateway.sandbox.bithuman.api_secrets import ApiSecrets, credential
from gateway.sandbox.bithuman.models import full_model_name
from gateway.sandbox.bithuman.session import BithumanSession
from gateway.sandbox.bithuman.sessions import HOUR, Sessions
from gateway.sandbox.bithuman.tokens import SCOPED, Grant, Tokens
from gateway.sandbox.core.calls import Call, Missing
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

MODES = ("gpu", "cpu")


class Cloud:
    def __init__(self, sessions: Sessions, api_secrets: ApiSecrets) -> None:
        self._sessions, self._account, self._settings = sessions, sessions.account, sessions.settings
        self._api_secrets = api_secrets
        self._tokens = Tokens(self._account, SCOPED)

    def routes(self) -> Routes:
        return {
            "GET /v1/runtime-sessions/{id}": lambda call: self._view(self._sessions.find(call.params["id"], "cloud")),
            "POST /v1/runtime-sessions/{id}/end": self._end,
            "POST /v1/runtime-tokens/mint": self._mint,
        }

    def start(self, call: Call) -> Json:
        if call.text("mode") not in MODES:
            raise Refused(400, "mode must be gpu or cpu")
        if not (call.text("agent_id") or call.text("image")):
            raise Missing(400, "agent_id or image is required")
        call.required("livekit_url")
        call.required("livekit_token")
        room, asked = call.required("room_name"), full_model_name(call.text("model") or self._settings.default_model)
        model, secret = self._settings.launched_model or asked, credential(call)
        alias = self._tokens.grant(secret).key_alias if secret.startswith(SCOPED) else self._api_secrets.alias(call)
        self._sessions.admit("cloud", "cloud", model)
        session = self._sessions.start(
            "cloud", "cloud", model, agent_code=call.text("agent_id"), room=room, key_alias=alias
        )
        return {"avatar_session_started": True, "session_id": session.id, "model": model}

    def check_scoped(self, token: str, call: Call) -> None:
        grant = self._tokens.grant(token)
        if call.record.path != "/v1/runtime-tokens/request" or call.text("mode") not in MODES:
            raise Refused(403, "A scoped token only starts a cloud avatar")
        if call.text("room_name") != grant.room:
            raise Refused(403, "This token is for another room")

    def _end(self, call: Call) -> Json:
        session = self._sessions.find(call.params["id"], "cloud")
        self._sessions.end(session)
        return self._view(session)

    def _mint(self, call: Call) -> Json:
        if call.required("scope") != "livekit-cloud":
            raise Refused(400, "scope must be livekit-cloud")
        call.required("livekit_url")
        grant = Grant(call.required("agent_code"), self._api_secrets.alias(call), room=call.required("room_name"))
        self._sessions.check_not_suspended()
        return {"scoped_token": self._tokens.mint(grant), "expires_at": timestamp(self._account.now + HOUR)}

    def _view(self, session: BithumanSession) -> Json:
        running = "starting" if session.elapsed(self._account.now) < self._settings.starting_seconds else "live"
        return {
            "session_id": session.id,
            "status": running if session.live else "ended",
            "model": session.model,
            "billed_seconds": session.seconds,
            "credits": session.credits,
        }
