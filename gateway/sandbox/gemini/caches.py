"""Cached contents, which last until they expire. Keeping them is not billed."""

import re
from contextlib import suppress
from datetime import datetime

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.dates import timestamp
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.core.store import Store
from gateway.sandbox.gemini.files import Files
from gateway.sandbox.gemini.lists import listed
from gateway.sandbox.gemini.spelling import camel_cased
from gateway.sandbox.metered.meter import Meter
from gateway.sandbox.metered.prompt import USUAL_STORED_TOKENS
from gateway.sandbox.metered.references import ids_named

PREFIX = "cachedContents/"
USUAL_TTL = "3600s"
LONGEST_LIFE = 10**9


class Caches:
    def __init__(self, meter: Meter, files: Files) -> None:
        self._meter = meter
        self._account = meter.account
        self._files = files
        self._store = Store("cached content")

    def routes(self) -> Routes:
        return {
            "POST /cachedContents": self._create,
            "GET /cachedContents": lambda call: listed(self._store, call, "cachedContents"),
            "GET /cachedContents/{id}": self._store.read,
            "PATCH /cachedContents/{id}": lambda call: self._renew(self._store.read(call), call),
            "DELETE /cachedContents/{id}": self._delete,
        }

    def check(self, fields: Json) -> None:
        """Look up the caches and the files that a request names."""
        for name in ids_named(fields, "cachedContent", "cached_content"):
            self._store.find(name.removeprefix(PREFIX))
        self._files.check(fields)

    def _create(self, call: Call) -> Json:
        self._meter.find(call.required("model").removeprefix("models/"))
        key = self._account.new_id("cache")
        cache: Json = {"name": PREFIX + key, "model": call.required("model")}
        cache["displayName"] = camel_cased(call.fields).get("displayName")
        cache |= {"createTime": timestamp(self._account.now), "usageMetadata": {"totalTokenCount": USUAL_STORED_TOKENS}}
        return self._store.add(key, self._renew(cache, call)).shown

    def _renew(self, cache: Json, call: Call) -> Json:
        now = self._account.now
        seconds = _lifetime(camel_cased(call.fields), now)
        ends = timestamp(now + seconds)
        cache |= {"updateTime": timestamp(now), "expireTime": ends}

        def expire() -> None:
            if cache["expireTime"] == ends:
                self._store.discard(cache["name"].removeprefix(PREFIX))

        self._account.after(seconds, expire)
        return cache

    def _delete(self, call: Call) -> Json:
        self._store.remove(call.params["id"])
        return {}


def _lifetime(fields: Json, now: float) -> float:
    seconds, ttl = 0.0, str(fields.get("ttl", USUAL_TTL))
    if "expireTime" in fields:
        with suppress(ValueError):
            seconds = datetime.fromisoformat(str(fields["expireTime"])).timestamp() - now
    elif re.fullmatch(r"\d+(\.\d+)?s", ttl):
        seconds = float(ttl[:-1])
    if 0 < seconds <= LONGEST_LIFE:
        return seconds
    raise Refused(400, "ttl or expireTime must name a time in the future")
