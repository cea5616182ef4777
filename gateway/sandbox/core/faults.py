"""Failures on demand: errors, delays and broken connections."""

from fnmatch import fnmatchcase
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt, model_validator
from starlette.responses import HTMLResponse, Response

from gateway.sandbox.core.calls import Record
from gateway.sandbox.core.replies import Refused
from gateway.sandbox.core.settings import Seconds

Drop = Literal["before", "after", "midway"]
HeaderText = Annotated[str, Field(pattern=r"^[!-~]([ -~]*[!-~])?$")]


class Fault(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    path: str | None
    method: str | None
    times: PositiveInt | None
    status: Annotated[int, Field(ge=400, le=599)] | None
    retry_after: NonNegativeInt | Seconds | HeaderText | None
    delay: Seconds
    drop: Drop | None
    charge: bool
    code: str | None
    html: bool

    @model_validator(mode="after")
    def _has_one_outcome(self) -> Self:
        if self.status and self.drop:
            raise ValueError("give status or drop, not both")
        if not (self.status or self.drop or self.delay):
            raise ValueError("give a status, a drop or a delay")
        if (self.code or self.html) and not self.status:
            raise ValueError("code and html need a status")
        return self

    @property
    def carries_out(self) -> bool:
        return self.charge if self.status else self.drop != "before"

    def matches(self, record: Record) -> bool:
        right_method = self.method is None or self.method.upper() == record.method
        return right_method and (self.path is None or fnmatchcase(record.path, self.path))


def error_page(refusal: Refused) -> Response:
    """What a load balancer sends when the API behind it does not answer."""
    page = f"<html><head><title>{refusal.status}</title></head><body><h1>{refusal.message}</h1></body></html>"
    return HTMLResponse(page, refusal.status, refusal.headers)


def take_fault(faults: list[Fault], record: Record) -> Fault | None:
    """Use up one turn of the oldest fault that matches."""
    for index, fault in enumerate(faults):
        if fault.matches(record):
            if fault.times == 1:
                del faults[index]
            elif fault.times:
                fault.times -= 1
            return fault
    return None
