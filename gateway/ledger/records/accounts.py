"""What is known of a provider account's balance."""

from collections.abc import Iterator

from msgspec import Struct, field

from gateway.ledger.records.base import CounterField, Record


class Change(Struct, array_like=True):
    """Charges, or refunds if it is negative, up to a moment."""

    until: float
    amount: int


class Period(Struct, array_like=True):
    """An hour or more between two readings of a balance, and what the ledger charged meanwhile."""

    start: float
    end: float
    unshown: int = 0  # earlier charges that its first reading may not have shown
    fell: int = 0
    rose: int = 0
    charged: int = 0
    returned: int = 0


class AccountFunds(Struct, omit_defaults=True):
    """An account's money in one unit."""

    figure: int | None = None  # None while no balance binds
    shown: int | None = None  # the last reading
    pending: int = 0  # calls in flight, and time used by live sessions
    reserved: int = 0  # session time funded but not used yet
    recent: list[Change] = []  # charges and refunds that a reading may not show yet
    raised: int = 0  # all that readings have ever added to the figure
    compared: int | None = None  # the last reading that can be compared with charges
    periods: list[Period] = []  # of the last day
    falls: list[tuple[float, int]] = []  # that the last few minutes' readings showed


class Account(Record, kw_only=True):
    table = "account"
    has_counters = True

    funds: dict[str, AccountFunds] = field(default_factory=dict, name="purses")
    units: list[str] = []  # what it pays in, in order of use
    exempt: list[str] = []  # models that its plan may cover without any balance
    read_at: float = 0
    claimed_at: float = 0
    failed: bool = False  # the last claimed reading never came
    starting: int = 0
    live: int = 0
    sessions_allowed: int | None = field(default=None, name="seats")

    def counters(self, *, all: bool = False) -> Iterator[CounterField]:
        for unit, funds in self.funds.items():
            for name in ("pending", "reserved", *(() if funds.figure is None else ("figure",))):
                yield funds, name, ("purses", unit, name)
            for at in range(0 if all else max(0, len(funds.recent) - 1), len(funds.recent)):
                yield funds.recent[at], "amount", ("purses", unit, "recent", at, 1)
            for at in range(0 if all else max(0, len(funds.periods) - 1), len(funds.periods)):
                yield (
                    funds.periods[at],
                    "charged",
                    ("purses", unit, "periods", at, Period.__struct_fields__.index("charged")),
                )
