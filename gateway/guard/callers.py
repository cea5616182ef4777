"""Who is calling, and which routes they may use."""

import hashlib
import re
from urllib.parse import unquote_to_bytes

from cachetools import TTLCache

from gateway.guard.call import Call
from gateway.guard.context import Context
from gateway.guard.rules import Site
from gateway.ledger import keys
from gateway.ledger.book import Book
from gateway.ledger.meters import session_link
from gateway.ledger.records import Key, Link, Payer
from gateway.log import log
from gateway.providers.exchange import Headers
from gateway.refusal import Refusal

_READS = ("GET", "HEAD", "OPTIONS")
_METHOD_IN_QUERY = re.compile(rb"(^|[&;])_method=", re.IGNORECASE)
_BAD_KEY = "The gateway does not know this key, or it has expired or been revoked."


class Callers:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._revision = 0
        self._revoked: frozenset[str] = frozenset()
        self._keys: dict[str, Key] = {}  # by digest
        self._links: TTLCache[str, Link] = TTLCache(20_000, ttl=3600, timer=context.clock.now)

    async def refresh_keys(self) -> None:
        changed = await self._context.ledger.run(self._changed_keys)
        if changed:
            self._revision, stored, went_back = changed
            self._revoked = frozenset(key.id for key in stored if key.revoked)
            self._keys = {key.digest: key for key in stored}
            self._context.keys = {key.id: key for key in stored}
            if went_back:
                log.warning("the ledger has gone back in time, as after a restore; revoked keys were revoked again")

    def _changed_keys(self, book: Book) -> tuple[int, list[Key], bool] | None:
        return keys.changed_since(book, self._revision, self._revoked)

    async def identify(self, call: Call) -> None:
        site = call.place.site
        presented = credential_in(site, call.request.headers)
        if not presented:
            billed = call.place.priced and site.settings.base_url
            if billed or (site.wants_keys and (call.place.priced or not call.place.operation.public)):
                raise Refusal("bad_key", "The request has no credential.", missing=True)
            return
        call.credential = call.secret = presented.decode("latin-1")
        call.secret_digest = digest = hashlib.sha256(presented).hexdigest()
        team = self._context.rules.teams_by_key.get(digest)
        if not site.wants_keys:
            if team is not None or digest in self._keys:
                raise Refusal("bad_key", f"This is a gateway key, but the gateway holds no secret for {site.name}.")
            return
        if team is not None:
            call.team, call.key = team, keys.FROM_POLICY + digest[:8]
        elif not await self._identify_stored(call, digest):
            await self._identify_token(call, digest)
            return
        call.keyed, call.secret, call.secret_digest = True, site.secret, ""

    async def _identify_stored(self, call: Call, digest: str) -> bool:
        if digest not in self._keys and call.credential.startswith(keys.PREFIX) and self._context.ledger.available:
            await self.refresh_keys()  # so that a new key works at once
        key = self._keys.get(digest)
        if key is None:
            return False
        self._require_valid(key.team, key.id)
        call.team, call.key = key.team, key.id
        return True

    async def _identify_token(self, call: Call, digest: str) -> None:
        """A token minted through the gateway speaks for its team, but only to start a session."""
        link = await self._link(f"token:{digest}") if call.request.operation.startswith("session.") else None
        now = self._context.ledger.now()
        if link is None or link.payer.provider != call.place.site.name or (link.expires or 0) < now:
            raise Refusal("bad_key", _BAD_KEY)
        self._require_valid(link.payer.team, link.payer.key)
        call.keyed, call.team, call.key, call.account = True, link.payer.team, link.payer.key, link.payer.account

    def _require_valid(self, team: str, key_id: str) -> None:
        key, now = self._context.keys.get(key_id), self._context.ledger.now()
        lapsed = key is not None and (key.revoked or (key.valid_until is not None and key.valid_until <= now))
        # A team that has left the policy has no budgets, so its keys must stop too.
        if lapsed or team not in self._context.rules.policy.teams:
            raise Refusal("bad_key", _BAD_KEY)

    async def minted_for(self, call: Call) -> str:
        """The account of a caller's own minted token, or ""."""
        link = await self._link(f"token:{call.secret_digest}")
        return link.payer.account if link else ""

    def permit(self, call: Call) -> None:
        """Refuse a route that this caller may not use."""
        if call.keyed and call.request.query and _METHOD_IN_QUERY.search(unquote_to_bytes(call.request.query)):
            raise Refusal("denied", "A gateway key cannot override a request's method.")
        for name in (call.request.operation, *call.place.others, *filter(None, [call.intent.includes])):
            if not name:
                _permit_unlisted(call)
            if call.keyed:
                self._permit_operation(call, name)

    def _permit_operation(self, call: Call, name: str) -> None:
        site = call.place.site
        if operation := site.settings.operations.get(name):
            if operation.deny:
                raise Refusal("denied", f"{name} is not available to gateway keys.")
            if operation.needs_price and operation.cost is None:
                subject = f"This call includes {name}, which" if name == call.intent.includes else name
                raise Refusal(
                    "denied",
                    f"{subject} is billed, and has no price yet. Add under providers.{site.name}.operations: "
                    f"{name}: {{cost: …}}",
                )
        always_allowed = call.intent.kind == "beat" or (call.intent.kind == "free" and call.intent.session)
        if not always_allowed and self._context.rules.denies(call.team, name):
            raise Refusal("denied", f"Team {call.team} may not use {name or 'this route'}.")

    async def session_of(self, call: Call) -> Link | None:
        """The session that a call reads or ends. A gateway key reaches only its own team's."""
        id = session_link(call.place.site.name, call.intent.session)
        if not call.keyed:
            try:
                return await self._link(id)
            except Refusal:
                return None  # with their own secret they need no ledger
        link = await self._link(id)
        if link is None or link.payer.team != call.team:
            raise Refusal("denied", f"Team {call.team} started no session with this id.")
        return link

    def remember_session(self, payer: Payer, ref: str, hold: str) -> None:
        """So that its team can end it even while the ledger is away."""
        id = session_link(payer.provider, ref)
        self._links[id] = Link(id=id, hold=hold, payer=payer)

    async def _link(self, id: str) -> Link | None:
        link = self._links.get(id) or await self._context.ledger.run(Book.get, Link, id)
        if link:
            self._links[id] = link
        return link


def _permit_unlisted(call: Call) -> None:
    request, site = call.request, call.place.site
    setting = site.settings.unlisted or ("refuse" if call.keyed else "forward")
    is_write = request.websocket or request.method not in _READS
    if setting == "refuse_all" or (setting == "refuse" and is_write):
        path = re.sub(r"(?i)%2f|%5c", "/", request.path)
        raise Refusal(
            "unlisted_route",
            f"The gateway's policy does not list this route. To allow it, add this line under providers.{site.name}"
            f".operations: my.operation: {{route: {request.method} {path}, cost: 0}}",
        )


def credential_in(site: Site, headers: Headers) -> bytes:
    found: dict[bytes, bytes] = {}
    for name, value in headers:
        scheme = site.credential_headers.get(name)
        if scheme is None:
            continue
        if scheme and value[: len(scheme) + 1].lower() == scheme.lower() + b" ":
            value = value[len(scheme) + 1 :]
        if found.setdefault(name, value.strip()) != value.strip():
            raise Refusal("bad_key", f"The request has two different {name.decode()} headers.")
    for name in site.credential_headers:
        if found.get(name):
            return found[name]
    return b""
