"""Which team owns each agent, file or other thing that a provider stores for the shared account."""

from gateway.ledger.records import Resource, digest
from gateway.ledger.transaction import Transaction

EVERYONE = ""
_CLAIM_LASTS = 3600


def resource_id(provider: str, kind: str, ref: str) -> str:
    """Spellings that a lenient provider would take for one id share a record."""
    return f"{provider}/{kind}/{digest(ref.strip().casefold())[:32]}"


def look_up(tx: Transaction, ids: list[str]) -> list[Resource | None]:
    tx.prefetch((Resource, id) for id in ids)
    return [tx.get(Resource, id) for id in ids]


def add(tx: Transaction, resources: list[Resource]) -> list[Resource]:
    """What has an owner keeps it. Returns each as it now stands."""
    found = []
    for new in resources:
        old = tx.get(Resource, new.id)
        if old is None or (old.claimed and old.team == new.team):
            tx.put(old := new)
        found.append(old)
    return found


def claim(tx: Transaction, id: str, ref: str, team: str) -> bool:
    """Keep other teams from an id that a caller chose, until the provider has answered."""
    claimed = Resource(id=id, ref=ref, team=team, claimed=True, expires=tx.now + _CLAIM_LASTS)
    return add(tx, [claimed])[0].team == team


def forget(tx: Transaction, ids: list[str]) -> None:
    for resource in look_up(tx, ids):
        if resource:
            tx.drop(resource)
