"""The settings that every stand-in has, and the checking of what a test passes in."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, PositiveInt, TypeAdapter, ValidationError

# Bounded, so that sums stay exact within Decimal's 28 digits and every instant is a valid date.
Balance = Annotated[Decimal, Field(ge=-(10**15), le=10**15)]
Amount = Annotated[Decimal, Field(ge=0, le=10**15)]
Seconds = Annotated[float, Field(ge=0, le=10**9)]
_AMOUNT: TypeAdapter[Decimal] = TypeAdapter(Amount)


def checked_amount(value: object, name: str = "amount") -> Decimal:
    try:
        return _AMOUNT.validate_python(value)
    except ValidationError as invalid:
        raise ValueError(f"{name}: {invalid.errors()[0]['msg']}") from None


@contextmanager
def explained() -> Iterator[None]:
    """Turn pydantic's report into one line. It leaves out the values, which may be secrets."""
    try:
        yield
    except ValidationError as invalid:
        causes = (
            ": ".join([*map(str, error["loc"]), "unknown name" if error["type"] == "extra_forbidden" else error["msg"]])
            for error in invalid.errors()
        )
        raise ValueError("; ".join(causes)) from None


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    balance: Balance = Decimal(1000)
    lag: Seconds = 0
    secrets: list[str] | None = None
    rate_limit: PositiveInt | None = None

    def change(self, changes: Mapping[str, object]) -> None:
        """Apply all of the changes or none, in place: every part of a stand-in holds this one object."""
        with explained():
            checked = self.model_validate({**vars(self), **changes})
        for name in changes:
            setattr(self, name, getattr(checked, name))

    def accepts(self, secret: str) -> bool:
        if self.secrets is None:
            return bool(secret) and not secret.startswith("bad")
        return secret in self.secrets
