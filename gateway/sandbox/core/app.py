"""The ASGI app behind every stand-in. A provider adds its routes, its credential and its error shape."""

import asyncio
from collections.abc import Callable
from decimal import Decimal
from typing import ClassVar

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from gateway.sandbox.core.account import Account, Session
from gateway.sandbox.core.body import JsonReader, Reader, reader_for
from gateway.sandbox.core.calls import Call, CallLog, Record
from gateway.sandbox.core.controls import Controls, is_control, run_control
from gateway.sandbox.core.faults import Drop, Fault, error_page, take_fault
from gateway.sandbox.core.hang_up import hang_up, hang_up_midway
from gateway.sandbox.core.holds import Holds
from gateway.sandbox.core.rate_limit import RateLimit
from gateway.sandbox.core.replies import Json, Refused, json_reply
from gateway.sandbox.core.routing import Route, Router, Routes
from gateway.sandbox.core.settings import Settings, checked_amount, explained


class Sandbox:
    settings_type: ClassVar[type[Settings]]
    tells_retry_after: ClassVar[bool] = True
    json_reader: ClassVar[type[JsonReader]] = JsonReader

    def __init__(self, clock: Callable[[], float], /, **settings: object) -> None:
        self.settings = self.settings_type()
        self.account = Account(clock)
        self._log = CallLog()
        self._faults: list[Fault] = []
        self._holds = Holds()
        self._rate_limit = RateLimit(tells_retry_after=self.tells_retry_after)
        self.configure(**{"balance": self.settings.balance, "lag": 0, **settings})
        self._router = Router(self.open())

    # What a test steers and inspects

    def configure(self, /, **settings: object) -> None:
        with self.account:
            self.settings.change(settings)
            if "balance" in settings:
                self.account.deposit(self.settings.balance - self.account.balance)
            if "lag" in settings:  # a new lag starts from the truth
                self.account.forget_history()

    def top_up(self, amount: Decimal | float | str) -> None:
        with self.account:
            self.book_top_up(checked_amount(amount))

    def fail(
        self,
        path: str | None = None,
        method: str | None = None,
        times: int | None = 1,
        status: int | None = None,
        retry_after: int | float | str | None = None,
        delay: float = 0,
        drop: Drop | None = None,
        charge: bool = False,
        code: str | None = None,
        html: bool = False,
    ) -> None:
        """Spoil the next `times` calls that match. `delay` is in real seconds, whatever the clock says."""
        with explained(), self.account:
            self._faults.append(
                Fault(
                    path=path,
                    method=method,
                    times=times,
                    status=status,
                    retry_after=retry_after,
                    delay=delay,
                    drop=drop,
                    charge=charge,
                    code=code,
                    html=html,
                )
            )

    def clear_faults(self) -> None:
        with self.account:
            self._faults.clear()

    def hold(self, path: str = "*") -> None:
        """Carry out and bill the calls that match, but keep their replies back."""
        self._holds.start(path)

    def release(self, count: int | None = None) -> None:
        """Send the oldest `count` replies, or send them all and stop holding."""
        self._holds.release(count)

    @property
    def held(self) -> int:
        return len(self._holds)

    @property
    def balance(self) -> Decimal:
        with self.account:
            return self.account.balance

    @property
    def billed(self) -> Decimal:
        with self.account:
            return self.account.billed

    @property
    def sessions(self) -> list[Session]:
        with self.account:
            return self.account.sessions

    @property
    def calls(self) -> list[Record]:
        with self.account:
            return list(self._log.recent)

    def count(self, method: str = "*", path_glob: str = "*") -> int:
        with self.account:
            return self._log.count(method, path_glob)

    def state(self) -> Json:
        with self.account:
            return {
                "balance": self.balance,
                "billed": self.billed,
                "counts": dict(self._log.by_route),
                "sessions": [session.summary() for session in self.sessions],
                "jobs": [],
                "held": self.held,
            }

    # What a provider fills in

    def open(self) -> Routes:
        """Set up the provider's own state and return its routes."""
        raise NotImplementedError

    def authenticate(self, call: Call) -> None:
        raise NotImplementedError

    def error_body(self, refusal: Refused, call: Call) -> Json:
        raise NotImplementedError

    def reader(self, call: Call) -> Reader:
        return reader_for(call.header("content-type"), self.json_reader)

    def stamp(self, reply: Response) -> None:
        """Add the headers that every reply of the provider has."""

    def book_top_up(self, amount: Decimal) -> None:
        self.account.deposit(amount)

    def apply_rate_limits(self, call: Call) -> dict[str, str]:
        """Count the call and return the headers for its reply, or refuse it."""
        return self._rate_limit.admit(self.settings.rate_limit, self.account.now) if self.settings.rate_limit else {}

    def note_refusal(self, refusal: Refused, call: Call) -> None:
        """Learn that a call is being refused, whether by a route, a limit or a fault."""

    def controls(self) -> Controls:
        return {
            "GET /_sandbox": self.state,
            "POST /_sandbox/settings": self.configure,
            "POST /_sandbox/top-up": self.top_up,
            "POST /_sandbox/faults": self.fail,
            "DELETE /_sandbox/faults": self.clear_faults,
            "POST /_sandbox/hold": self.hold,
            "POST /_sandbox/release": self.release,
        }

    # Serving

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            for phase in ("startup", "shutdown"):
                await receive()
                await send({"type": f"lifespan.{phase}.complete"})
            return
        call = Call.from_scope(scope, self.account.clock())
        if not is_control(call.record.path):
            await self._serve(call, scope, receive, send)
        elif await call.read(receive, JsonReader()):  # always JSON, so that a bare `curl -d` works
            await run_control(self.controls(), call)(scope, receive, send)

    async def _serve(self, call: Call, scope: Scope, receive: Receive, send: Send) -> None:
        arrived = await call.read(receive, self.reader(call))
        route = self._router.match(call)
        with self.account:
            self._log.add(call.record, route.pattern)
            if not arrived:
                return
            fault = take_fault(self._faults, call.record)
        if fault and fault.delay:
            await asyncio.sleep(fault.delay)
        with self.account:
            reply = self._answer(call, route) if fault is None or fault.carries_out else Response()
            if fault and fault.status:
                refusal = Refused(fault.status, "The sandbox failed on request", fault.code, fault.retry_after)
                reply = error_page(refusal) if fault.html else self._refuse(refusal, call)
            self.stamp(reply)
        if not (call.is_websocket or await self._holds.wait(call.record.path, receive)):
            return
        if fault and fault.drop in ("before", "after"):
            await hang_up(receive, send)
            return
        call.record.status = reply.status_code
        if fault and fault.drop:
            await hang_up_midway(reply, scope, receive, send)
        else:
            await reply(scope, receive, send)

    def _answer(self, call: Call, route: Route) -> Response:
        headers: dict[str, str] = {}
        try:
            self.authenticate(call)
            headers = self.apply_rate_limits(call)
            result = route.handler(call)
            reply = result if isinstance(result, Response) else json_reply(result)
        except Refused as refusal:
            reply = self._refuse(refusal, call)
        reply.headers.update(headers)
        return reply

    def _refuse(self, refusal: Refused, call: Call) -> Response:
        self.note_refusal(refusal, call)
        return json_reply(self.error_body(refusal, call), refusal.status, refusal.headers)
