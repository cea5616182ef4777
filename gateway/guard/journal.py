"""One log line a decision, and the latest refusals for the console."""

from collections import deque
from collections.abc import Callable

from gateway.guard.call import Call
from gateway.guard.context import Context
from gateway.ledger.book import Book
from gateway.ledger.records import Refusals, Refused
from gateway.log import log
from gateway.money import as_number
from gateway.refusal import Refusal

KEPT = 200


class Journal:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._unsaved: deque[Refused] = deque(maxlen=KEPT)
        self.listeners: list[Callable[[Call, float], None]] = []  # given each finished call and its duration

    def refused(self, call: Call, refusal: Refusal, id: str, *, shadow: bool = False) -> None:
        message = without_credential(refusal.message, call)[:400]
        operation, provider = call.request.operation, call.place.site.name
        now = self._context.ledger.now()
        self._unsaved.append(Refused(id, now, provider, call.team, operation, refusal.reason, message, shadow))

    def finished(self, call: Call) -> None:
        seconds = self._context.clock.now() - call.began
        request = call.request
        line: dict[str, object] = {"provider": call.place.site.name, "status": call.status}
        if request.operation:
            line["operation"] = request.operation
        else:
            line["route"] = without_credential(f"{request.method} {request.path}", call)[:200]
        if call.team:
            line["team"], line["key"] = call.team, call.key
        if call.id:
            line["id"] = call.id
        if call.hold:
            line["cost"], line["unit"] = as_number(call.charged), call.hold.unit
        if call.estimated:
            line["estimated"] = True
        if call.reason:
            line["reason"] = call.reason
        if call.overlooked:
            line["would_refuse"] = call.overlooked
        if call.attempts > 1:
            line["attempts"] = call.attempts
        line["ms"] = round(seconds * 1000, 1)
        log.info(decision(call), **line)
        for listener in self.listeners:
            listener(call, seconds)

    async def save(self) -> None:
        if self._unsaved:
            latest = list(self._unsaved)
            self._unsaved.clear()
            await self._context.ledger.run(_append, latest)


def decision(call: Call) -> str:
    if call.attempts:
        return "failed" if call.reason else "forwarded"
    return "refused" if call.status >= 400 else "answered"


def without_credential(text: str, call: Call) -> str:
    """A careless client may put its key in the path too."""
    return text.replace(call.credential, "***") if len(call.credential) >= 8 else text


def _append(book: Book, latest: list[Refused]) -> None:
    refusals = book.ensure(Refusals, "latest")
    refusals.latest = (refusals.latest + latest)[-KEPT:]
    book.put(refusals)
