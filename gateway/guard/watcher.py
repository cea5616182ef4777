"""Once a second, looks over the open holds: recovers those of dead replicas, and hands ours to their watchers."""

from gateway.guard.balances import Balances
from gateway.guard.call import Call
from gateway.guard.census import Census
from gateway.guard.context import Context
from gateway.guard.doubts import PATIENCE, Doubts
from gateway.guard.jobs import Jobs
from gateway.guard.prices import Prices
from gateway.guard.sessions import Sessions
from gateway.ledger import replicas
from gateway.ledger.book import Book
from gateway.ledger.records import Hold, Scope


class Watcher:
    def __init__(self, context: Context, balances: Balances, prices: Prices) -> None:
        self._context = context
        self.jobs = Jobs(context, balances)
        self.sessions = Sessions(context, balances)
        self._census = Census(context, balances, prices, self.sessions)
        self._doubts = Doubts(context)
        self._awaited: dict[str, str] = {}  # the account of each caller's secret that an open hold needs
        self._fresh: dict[str, Hold] = {}  # handed over since the last look began

    def notice_secret(self, call: Call) -> None:
        """Callers' secrets are not stored, so watching goes on when one is seen again."""
        if account := self._awaited.get(call.secret_digest):
            self._context.secrets[account] = call.secret

    def follow(self, hold: Hold, secret: str) -> None:
        """Start watching at once, without waiting for the next look."""
        self._fresh[hold.id] = hold
        if hold.secret and secret:
            self._context.secrets[hold.payer.account] = secret
            self._awaited[hold.secret] = hold.payer.account
        if hold.job:
            self.jobs.follow(hold)
        elif hold.state == "live":
            self.sessions.follow(hold)
            self._census.attend(hold.payer.account)

    async def look(self) -> None:
        ledger, me = self._context.ledger, self._context.replica
        self._fresh = {}
        holds, neglected, paused, now = await ledger.read(_survey, me)
        if neglected:
            await ledger.run(_recover, neglected[:1000], me)
            holds, _, paused, now = await ledger.read(_survey, me)
        holds = list((self._fresh | {hold.id: hold for hold in holds if hold.state != "held"}).values())
        self._keep_secrets(holds)
        self.jobs.reset([hold for hold in holds if hold.job])
        self._census.expected, self._doubts.open = {}, {}
        for hold in holds:
            if hold.owner == me:
                self._watch(hold, paused, now)
            can_ask = not hold.secret or hold.payer.account in self._context.secrets
            if (hold.blind and can_ask) or (hold.owner == me and not hold.blind and not can_ask):
                await ledger.run(replicas.take_over, hold.id, me, not can_ask)

    def _keep_secrets(self, holds: list[Hold]) -> None:
        self._awaited = {hold.secret: hold.payer.account for hold in holds if hold.secret}
        for account in self._context.secrets.keys() - self._awaited.values():
            del self._context.secrets[account]

    def _watch(self, hold: Hold, paused: set[str], now: float) -> None:
        account, meter = hold.payer.account, hold.meter
        if hold.state == "live" and meter:
            session = self.sessions.follow(hold)
            if session and (meter.stop or hold.payer.team in paused) and not session.stop_reason.done():
                session.wake.set()
            self._census.attend(account)
        elif hold.state == "permit" or (hold.state == "uncertain" and meter and not hold.lease):
            if now - hold.at < 2 * PATIENCE:
                self._census.expected.setdefault(account, []).append(hold)
                self._census.attend(account)
        elif hold.state == "uncertain" and now - hold.at < PATIENCE:
            self._doubts.open.setdefault(account, []).append(hold)
            self._doubts.attend(account)


def _survey(book: Book, me: str) -> tuple[list[Hold], list[str], set[str], float]:
    holds, neglected = replicas.neglected(book, me)
    teams = {hold.payer.team for hold in holds if hold.state == "live" and hold.owner == me}
    book.prefetch((Scope, f"team:{team}") for team in teams)
    return holds, neglected, {team for team in teams if book.ensure(Scope, f"team:{team}").paused}, book.now


def _recover(book: Book, ids: list[str], me: str) -> None:
    book.prefetch((Hold, id) for id in ids)
    for id in ids:
        replicas.recover(book, id, me)
