"""The admin token: from the environment, or from a file beside the ledger."""

import os
import secrets
from contextlib import suppress
from pathlib import Path

from gateway.ledger.stores import sqlite_path
from gateway.refusal import OperatorError


def admin_token(store: str | None) -> tuple[str, Path | None]:
    """The token, and the file that it is in, if any."""
    if given := os.environ.get("CREDITGATE_ADMIN_TOKEN", "").strip():
        return given, None
    path = sqlite_path(store if store and store.startswith("sqlite") else None).with_name("admin-token")
    try:
        stored = stored_token(path)
    except OSError as error:
        raise OperatorError(f"cannot use {path}: {error.strerror}; set CREDITGATE_ADMIN_TOKEN instead") from None
    except UnicodeError:
        stored = ""
    if not stored:
        raise OperatorError(f"{path} holds no token; delete it, or set CREDITGATE_ADMIN_TOKEN")
    return stored, path


def stored_token(path: Path) -> str:
    """The token in this file, which is made on first use and is its owner's alone."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f"{path.name}.{secrets.token_hex(4)}")
        with open(draft, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(secrets.token_urlsafe(24) + "\n")
        with suppress(FileExistsError):
            os.link(draft, path)  # of gateways that start together, the first one's token stands
        draft.unlink()
    return path.read_text().strip()
