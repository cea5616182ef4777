"""Uploaded avatars, and the monthly allowance for them."""

import re
from decimal import Decimal

from gateway.sandbox.agenthuman.settings import PLANS, AgentHumanSettings
from gateway.sandbox.core.account import Account
from gateway.sandbox.core.body import LONG_STRING
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes

# Another host than the API's, where nothing listens: a client that follows a link stays on this machine.
FILE_HOST = "http://files.localhost:9"
BARE_BASE64 = re.compile(r"(?!PUBLIC/)[A-Za-z0-9+/\s]{64,}={0,2}")


class Avatars:
    def __init__(self, account: Account, settings: AgentHumanSettings) -> None:
        self._account, self._settings = account, settings
        self.uploaded = 0
        account.reset_monthly("avatars")

    def routes(self) -> Routes:
        return {"POST /v1/avatars/upload-face": self._upload_face}

    def store_if_image(self, avatar: str) -> str | None:
        """An image given in place of an avatar's id is an upload too. Returns its new id."""
        is_bare = avatar == LONG_STRING or BARE_BASE64.fullmatch(avatar)
        if is_bare and not self._settings.takes_bare_base64:
            raise Refused(400, "avatar must be an id, a URL or a data URI")
        if not (is_bare or avatar.lower().startswith(("http://", "https://", "data:"))):
            return None
        if self._settings.plan == "free":
            raise Refused(403, "An image as the avatar needs a paid plan")
        return self._store()

    def allowance(self) -> Json:
        limit, used = self._settings.avatar_limit, self._account.tallies["avatars"].total
        most = PLANS[self._settings.plan].avatars if limit == "plan" else limit
        return {"limit": most, "used": used, "remaining": None if most is None else max(most - used, 0)}

    def _upload_face(self, call: Call) -> Json:
        if not any(call.fields.get(name) for name in ("file", "image_url", "image_base64")):
            raise Refused(400, "file, image_url or image_base64 is required")
        avatar_id = self._store()
        links = {"preview_url": f"{FILE_HOST}/{avatar_id}-preview.png", "image_url": f"{FILE_HOST}/{avatar_id}.png"}
        return {"success": True, "avatar_id": avatar_id, **links}

    def _store(self) -> str:
        if self._settings.uploads_use_allowance:
            if self.allowance()["remaining"] == 0:
                raise Refused(403, "The plan allows no more avatars this month")
            self._account.tallies["avatars"].add(Decimal(1), self._account.now)
        self.uploaded += 1
        return self._account.new_id("avat_")
