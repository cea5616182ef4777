"""Admin tokens with a name and a role. Only their digests are kept."""

import hmac
import secrets
from typing import Any

from msgspec import structs

from gateway.admin.actions import record_action, require_team
from gateway.clock import timestamp
from gateway.ledger.records import AdminToken, digest
from gateway.ledger.scopes import renamed
from gateway.ledger.transaction import Transaction

ROLES = ("admin", "viewer", "lead")
PREFIX = "cga_"


def create_token(tx: Transaction, actor: str, name: str, role: str, team: str | None) -> tuple[AdminToken, str]:
    if not (name := name.strip()) or not name.isprintable() or len(name) > 100:
        raise ValueError("a token's name is 1 to 100 printable characters")
    if role not in ROLES:
        raise ValueError("a role is admin, viewer or lead")
    if (role == "lead") != bool(team):
        raise ValueError("a lead needs a team (--team), and no other role has one")
    id, team = secrets.token_hex(4), require_team(tx, team) if team else ""
    secret = f"{PREFIX}{id}_{secrets.token_urlsafe(30)}"
    tx.put(token := AdminToken(id=id, digest=digest(secret), name=name, role=role, team=team, created=tx.now))
    record_action(tx, actor, "create token", id, f"{name}, as {role}{team and f' of team {team}'}")
    return token, secret


def revoke_token(tx: Transaction, actor: str, id_or_name: str) -> AdminToken:
    tokens = tx.scan(AdminToken)
    named = [token for token in tokens if token.name == id_or_name and not token.revoked]
    if len(matching := [token for token in tokens if token.id == id_or_name] or named) != 1:
        count = len(matching) or "no"
        raise LookupError(f"{count} tokens have that id or name; `creditgate tokens list` shows their ids")
    [token] = matching
    token.revoked = True
    tx.put(token)
    record_action(tx, actor, "revoke token", token.id, token.name)
    return token


def find(tx: Transaction, secret: str) -> AdminToken | None:
    """With its team's name as it is today."""
    id = secret.removeprefix(PREFIX)[:8]
    token = tx.get(AdminToken, id) if id.isalnum() else None
    if token is None or token.revoked or not hmac.compare_digest(token.digest, digest(secret)):
        return None
    return structs.replace(token, team=renamed(tx).get(token.team, token.team))


def listed(tx: Transaction) -> list[dict[str, Any]]:
    return [
        {
            "id": token.id,
            "name": token.name,
            "role": token.role,
            "team": renamed(tx).get(token.team, token.team) or None,
            "created": timestamp(int(token.created)),
            "state": "revoked" if token.revoked else "active",
        }
        for token in sorted(tx.scan(AdminToken), key=lambda token: token.created)
    ]
