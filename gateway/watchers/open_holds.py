"""Once a second, checks the open holds: recovers those of dead replicas, and hands ours to their watchers."""

from gateway.ledger import replicas
from gateway.ledger.records import Hold, Scope
from gateway.ledger.scopes import team_scope
from gateway.ledger.settlement import JOB_PATIENCE
from gateway.ledger.transaction import Transaction
from gateway.runtime.context import Context
from gateway.watchers.balances import Balances
from gateway.watchers.jobs import Jobs
from gateway.watchers.live_prices import Prices
from gateway.watchers.session_poller import SessionPoller
from gateway.watchers.sessions import Sessions
from gateway.watchers.uncertain_charges import PATIENCE, UncertainCharges

_AT_ONCE = 500


class OpenHolds:
    def __init__(self, context: Context, balances: Balances, prices: Prices) -> None:
        self._context = context
        self.jobs = Jobs(context, balances)
        self.sessions = Sessions(context, balances)
        self._poller = SessionPoller(context, balances, prices, self.sessions)
        self._uncertain = UncertainCharges(context)
        self._awaited: dict[str, str] = {}  # the account of each caller's secret that an open hold needs
        self._fresh: dict[str, Hold] = {}  # handed over since the last check began

    def notice_secret(self, secret: str, secret_digest: str) -> None:
        """Callers' secrets are not stored, so watching goes on when one is seen again."""
        if account := self._awaited.get(secret_digest):
            self._context.secrets[account] = secret

    def follow(self, hold: Hold, secret: str) -> None:
        """Start watching at once, without waiting for the next check."""
        self._fresh[hold.id] = hold
        if hold.secret and secret:
            self._context.secrets[hold.payer.account] = secret
            self._awaited[hold.secret] = hold.payer.account
        if hold.job:
            self.jobs.follow(hold)
        elif hold.state == "live":
            self.sessions.follow(hold)
            self._poller.watch(hold.payer.account)

    async def check(self) -> None:
        ledger, me = self._context.ledger, self._context.replica
        self._fresh, only_runs = {}, bool(self._context.policy.settings.run)
        holds, abandoned, paused, now = await ledger.read(_open_holds, me, only_runs)
        stale = [hold.id for hold in holds if _is_past_asking(hold, now)]
        for start in range(0, len(stale), _AT_ONCE):
            await ledger.run(replicas.stop_watching, stale[start : start + _AT_ONCE])
        abandoned = [*{*abandoned}.difference(stale)] if stale else abandoned
        if abandoned:
            await ledger.run(_recover, abandoned[:_AT_ONCE], me)
        if abandoned or stale:
            holds, _, paused, now = await ledger.read(_open_holds, me, only_runs)
        holds = list((self._fresh | {hold.id: hold for hold in holds if hold.state != "held"}).values())
        self._keep_secrets(holds)
        self.jobs.reset([hold for hold in holds if hold.job])
        self._poller.expected, self._uncertain.open = {}, {}
        for hold in holds:
            if hold.owner == me:
                self._watch(hold, paused, now)
            can_ask = not hold.secret or hold.payer.account in self._context.secrets
            if (hold.lacks_secret and can_ask) or (hold.owner == me and not hold.lacks_secret and not can_ask):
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
            self._poller.watch(account)
        elif hold.state == "permit" or (hold.state == "uncertain" and meter and not hold.lease):
            if now - hold.at < 2 * PATIENCE:
                self._poller.expected.setdefault(account, []).append(hold)
                self._poller.watch(account)
        elif hold.state == "uncertain" and now - hold.at < PATIENCE:
            self._uncertain.open.setdefault(account, []).append(hold)
            self._uncertain.watch(account)


def _is_past_asking(hold: Hold, now: float) -> bool:
    """Whether nothing that the provider says can resolve an uncertain charge any more."""
    return hold.state == "uncertain" and now - hold.at > (JOB_PATIENCE if hold.job else 2 * PATIENCE)


def _open_holds(tx: Transaction, me: str, only_runs: bool) -> tuple[list[Hold], list[str], set[str], float]:
    holds, abandoned = replicas.abandoned(tx, me)
    if only_runs:  # One command's gateway does not know the budgets of any other.
        holds = [hold for hold in holds if hold.of_run]
        abandoned = [*{*abandoned} & {hold.id for hold in holds}]
    teams = {hold.payer.team for hold in holds if hold.state == "live" and hold.owner == me}
    tx.prefetch((Scope, f"team:{team}") for team in teams)
    return holds, abandoned, {team for team in teams if team_scope(tx, team).paused}, tx.now


def _recover(tx: Transaction, ids: list[str], me: str) -> None:
    tx.prefetch((Hold, id) for id in ids)
    for id in ids:
        replicas.recover(tx, id, me)
