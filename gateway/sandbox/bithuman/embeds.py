"""Embeds, which a browser starts directly with bitHuman and which show only in the session list."""

from typing import Literal

from gateway.sandbox.bithuman.agents import Agents
from gateway.sandbox.bithuman.api_secrets import ApiSecrets
from gateway.sandbox.bithuman.models import full_model_name
from gateway.sandbox.bithuman.session import BithumanSession
from gateway.sandbox.bithuman.sessions import Sessions
from gateway.sandbox.bithuman.tokens import EMBED, Grant, Tokens
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.routing import Routes

RenderingMode = Literal["cloud", "avatar"]


class Embeds:
    def __init__(self, sessions: Sessions, api_secrets: ApiSecrets, agents: Agents) -> None:
        self._sessions, self._account, self._settings = sessions, sessions.account, sessions.settings
        self._api_secrets, self._agents = api_secrets, agents
        self.tokens = Tokens(self._account, EMBED)

    def routes(self) -> Routes:
        return {"POST /v1/embed-tokens/request": self._mint}

    def start(self, grant: Grant, *, camera: bool, rendering_mode: RenderingMode) -> BithumanSession:
        if rendering_mode not in ("cloud", "avatar"):
            raise ValueError("rendering_mode must be cloud or avatar")
        if rendering_mode == "avatar" and camera:
            raise ValueError("camera needs a conversation, which rendering_mode avatar does not have")
        item = "self_hosted" if rendering_mode == "avatar" else _chat_item(camera)
        model, shown_as = grant.model or self._settings.default_model, self._settings.embed_sid
        self._sessions.admit("embed", item, model)
        room = grant.sid if grant.sid and shown_as == "room_name" else self._account.new_id("web-")
        session = self._sessions.start(
            "embed", item, model, agent_code=grant.agent_code, room=room, key_alias=grant.key_alias
        )
        # A token can start many sessions, but only one row can have its sid for an id.
        if grant.sid and shown_as == "id" and all(each.list_id != grant.sid for each in self._sessions.all()):
            session.list_id = grant.sid
        return session

    def set_camera(self, session: BithumanSession, *, on: bool) -> BithumanSession:
        if session.kind != "embed" or session.item == "self_hosted":
            raise ValueError("only an embedded conversation has a camera")
        item = _chat_item(on)
        if item == session.item:
            return session
        if self._settings.camera_row == "same":
            self._sessions.set_item(session, item)
            return session
        self._sessions.end(session)
        return self._sessions.start(
            "embed", item, session.model, agent_code=session.agent_code, room=session.room, key_alias=session.key_alias
        )

    def _mint(self, call: Call) -> Json:
        call.required("fingerprint")
        code, model = call.required("agent_id"), full_model_name(call.text("model") or self._settings.default_model)
        self._settings.check_offered("cloud", model)
        grant = Grant(code, self._api_secrets.alias(call), model=model, sid=self._account.new_id("sid_"))
        data = {
            "token": self.tokens.mint(grant),
            "sid": grant.sid,
            "model": model,
            "supported_models": self._agents.supported_models(code),
        }
        return {"status": "success", "status_code": 200, "data": data}


def _chat_item(camera: bool) -> str:
    return "camera" if camera else "voice"
