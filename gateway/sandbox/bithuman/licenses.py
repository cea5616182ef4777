"""Offline packs, which are paid for in advance and can be redeemed once."""

import secrets

from gateway.sandbox.bithuman.settings import BithumanSettings
from gateway.sandbox.core.calls import Call, Missing
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes


class Licenses:
    def __init__(self, settings: BithumanSettings) -> None:
        self._settings = settings
        self.redeemed: dict[str, str] = {}  # from a pack's id to the fingerprint of its machine

    def routes(self) -> Routes:
        return {"POST /v1/licenses/redeem": self._redeem}

    def _redeem(self, call: Call) -> Json:
        if self._settings.plan not in (None, "business", "enterprise"):
            raise Refused(403, "Offline packs need the Business plan or above", "PLAN_REQUIRED")
        device = call.fields.get("device")
        if not isinstance(device, dict) or not device.get("fingerprint"):
            raise Missing(400, "device.fingerprint is required")
        packs = {f"pack_{number}": model for number, model in enumerate(self._settings.offline_packs, 1)}
        wanted_id, wanted_model = call.text("entitlement_id"), call.text("model")
        matching = [
            pack for pack, model in packs.items() if wanted_id in (None, pack) and wanted_model in (None, model)
        ]
        if not matching:
            raise Refused(404, "The account has no such pack", "NO_ENTITLEMENT")
        for pack in matching:
            if pack not in self.redeemed:
                self.redeemed[pack] = str(device["fingerprint"])
                return {"token": f"sandbox-pack-{secrets.token_hex(16)}", "pack_id": pack, "model": packs[pack]}
        raise Refused(409, "The pack has been redeemed already", "ALREADY_REDEEMED")
