"""What a provider's class may implement. It implements only those that it has, and inherits from none of them.

A provider that leaves one of the first four out gets the behaviour of `Generic`. Without one of the others, it does
not have that feature. Methods that take an `Api` raise `ApiError` if they get no usable answer.
"""

from typing import Any, Protocol, runtime_checkable

from gateway.billing import BalanceReading, Job, JobResult, Outcome, ProviderSession, SessionState, UsageRow
from gateway.policy.costs import Cost
from gateway.pricing.quotes import Quote
from gateway.providers.api import Api
from gateway.providers.calls import Call, Intent, PriceOf, PriceTable, Reply, SessionId
from gateway.refusal import Refusal


@runtime_checkable
class Quotes(Protocol):
    def quote(self, call: Call, cost: Cost, seconds: float, price_of: PriceOf) -> Quote:
        """The most that a call can cost. `seconds` is how much to hold of a price by the minute."""


@runtime_checkable
class ReadsCost(Protocol):
    def outcome(self, call: Call, quote: Quote, reply: Reply, unit: str) -> Outcome:
        """What a success means for the hold."""


@runtime_checkable
class ReadsFailures(Protocol):
    def failure(self, reply: Reply, unit: str) -> Outcome:
        """What an error means for the hold, whether it came as a status or inside a 200."""


@runtime_checkable
class HasErrorFormat(Protocol):
    def error_reply(self, refusal: Refusal, call: Call) -> tuple[int, Any]:
        """The status and JSON with which the provider itself would have refused."""


@runtime_checkable
class HasBalance(Protocol):
    async def read_balance(self, api: Api) -> BalanceReading: ...


@runtime_checkable
class HasAccountId(Protocol):
    async def read_account_id(self, api: Api) -> str | None:
        """It is asked once for each secret, if the balance reading does not name the account."""


@runtime_checkable
class ShowsBalance(Protocol):
    balance_operations: tuple[str, ...]

    async def balance_reply(self, api: Api, call: Call, spendable: int, price_of: PriceOf) -> Any:
        """The reply to one of `balance_operations`, showing a gateway key only what it can spend."""


@runtime_checkable
class HasLivePrices(Protocol):
    prices_differ_by_account: bool

    async def read_prices(self, api: Api) -> PriceTable: ...


@runtime_checkable
class HasCatalogue(Protocol):
    def catalogue(self, operation: str, at: float) -> dict[str, Cost]:
        """The prices by model that it quotes from where the policy has no row."""


@runtime_checkable
class HasUsageHistory(Protocol):
    async def read_usage(self, api: Api, since: float, until: float) -> list[UsageRow]: ...


@runtime_checkable
class HasJobs(Protocol):
    job_polls: tuple[str, ...]  # The operations with which callers ask how a job stands.
    job_reads_a_minute: int  # How much of an account's rate limit the gateway may use.
    jobs_end_in_seconds: bool

    def jobs_ended(self, call: Call, reply: Reply, job: Job) -> list[JobResult]:
        """What the reply to a caller's poll says, where `job` is open under the id that it asked about."""

    async def read_job(self, api: Api, job: Job) -> list[JobResult]: ...


@runtime_checkable
class ReadsIntent(Protocol):
    def intent(self, call: Call) -> Intent: ...


@runtime_checkable
class HasSessions(Protocol):
    session_reads_a_minute: int

    def started(self, call: Call, reply: Reply) -> tuple[str, str]:
        """The id of the session that a start opened, and the price row that it runs at. Either may be ""."""

    def session_state(self, call: Call, reply: Reply) -> SessionState:
        """What the reply to a caller's own call on a session says."""

    async def read_session(self, api: Api, session: SessionId) -> SessionState | None:
        """None if there is no way to read this session alone."""

    async def end_session(self, api: Api, session: SessionId) -> SessionState: ...

    async def list_sessions(self, api: Api, *, recent: bool = False) -> list[ProviderSession]:
        """The live sessions, or with `recent` the idle and ended ones."""


@runtime_checkable
class MintsTokens(Protocol):
    def minted(self, reply: Reply) -> tuple[str, str]:
        """The id that a mint gives its session, and the token if it can be used as a credential."""


@runtime_checkable
class EndsSockets(Protocol):
    def socket_ending(self, reason: str) -> tuple[Any, str]:
        """The last event and the close reason with which the provider's clients expect a WebSocket to be ended."""


@runtime_checkable
class RewritesRequests(Protocol):
    def needs_rewriting(self, call: Call) -> bool: ...

    def rewrite(self, call: Call, body: bytes) -> tuple[list[tuple[bytes, bytes]], bytes]:
        """Headers and a body that the provider will take, for a request that it would not."""
