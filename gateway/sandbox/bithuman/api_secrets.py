"""The account's named secrets: creating them, deleting them, and revoking all runtime access."""

import secrets

from gateway.sandbox.bithuman.session import BithumanSession
from gateway.sandbox.bithuman.sessions import Sessions
from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

CREATED = "sandbox-secret-"
DEFAULT_ALIAS = "default"
TAKES_BEARER = ("/v1/realtime", "/v1/auth/validate", "/v1/meter/beats")
REPORT_EVERY = 60
REVOKING_TAKES = 300


def credential(call: Call) -> str:
    return call.header("api-secret") or (call.bearer if call.record.path.startswith(TAKES_BEARER) else "")


def check_user(call: Call, settings: BithumanSettings) -> None:
    if call.params["user"] != settings.user_id:
        raise Refused(403, "That is another account")


class ApiSecrets:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions, self._account, self._settings = sessions, sessions.account, sessions.settings
        self._aliases: dict[str, str] = {}  # by secret
        self._deleted: set[str] = set()
        self._created = 0

    def routes(self) -> Routes:
        return {
            "POST /v2/{user}/api-secrets": self._create,
            "GET /v2/{user}/api-secrets": self._list,
            "DELETE /v2/{user}/api-secrets/{alias}": self._delete,
            "POST /v2/{user}/runtime/revoke-all": self._revoke_all,
        }

    def accepts(self, secret: str) -> bool:
        return secret in self._aliases if secret.startswith(CREATED) else self._settings.accepts(secret)

    def was_deleted(self, secret: str) -> bool:
        return secret in self._deleted

    def alias(self, call: Call) -> str:
        return self._aliases.get(credential(call), DEFAULT_ALIAS)

    def _create(self, call: Call) -> Json:
        self._check_write(call)
        alias = call.text("alias") or self._account.new_id("key-")
        if alias in self._aliases.values():
            raise Refused(409, "That alias is taken")
        secret = CREATED + secrets.token_hex(16)
        self._aliases[secret] = alias
        self._created += 1
        self._sessions.suspended = False
        return {"alias": alias, "secret": secret}

    def _list(self, call: Call) -> Json:
        check_user(call, self._settings)
        masked = [{"alias": alias, "secret": f"****{secret[-4:]}"} for secret, alias in self._aliases.items()]
        return {"success": True, "data": masked}

    def _delete(self, call: Call) -> Json:
        check_user(call, self._settings)
        alias = call.params["alias"]
        secret = next((secret for secret, its_alias in self._aliases.items() if its_alias == alias), None)
        if secret is None:
            raise Refused(404, "No secret has that alias")
        del self._aliases[secret]
        self._deleted.add(secret)
        running = [each for each in self._sessions.live() if each.kind == "self_hosted" and each.key_alias == alias]
        self._account.after(REPORT_EVERY, lambda: self._end(running))
        return {"success": True, "alias": alias, "deleted": True}

    def _revoke_all(self, call: Call) -> Json:
        self._check_write(call)
        created = self._created

        def take_effect() -> None:
            if self._created == created:  # a secret created since then has lifted it
                self._sessions.suspended = True
                self._end(self._sessions.live())

        self._account.after(REVOKING_TAKES, take_effect)
        return {"success": True}

    def _end(self, sessions: list[BithumanSession]) -> None:
        for session in sessions:
            self._sessions.end(session)

    def _check_write(self, call: Call) -> None:
        check_user(call, self._settings)
        if not call.is_json_object:
            raise Refused(400, "The body must be a JSON object, sent as application/json")
