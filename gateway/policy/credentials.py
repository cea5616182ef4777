"""Where a provider takes its key: in a header, with or without a scheme, or in the query."""

import base64
import re
from typing import NamedTuple


class Credential(NamedTuple):
    name: str
    scheme: str = ""
    in_query: bool = False

    @property
    def is_basic(self) -> bool:
        return self.scheme.lower() == "basic"

    def header_value(self, secret: str) -> bytes:
        """For Basic, the secret is `user:password`, or a user name alone, or already encoded."""
        if self.is_basic and not basic_login(secret):
            secret = base64.b64encode((secret if ":" in secret else f"{secret}:").encode("latin-1")).decode()
        return f"{self.scheme} {secret}".strip().encode("latin-1")


def parse_credential(text: str) -> Credential:
    if found := re.fullmatch(r"\?([\w.-]+)", text.strip(), re.ASCII):
        return Credential(found[1], in_query=True)
    if found := re.fullmatch(r"([\w-]+)(?:\s*:\s*([\w-]+))?", text.strip(), re.ASCII):
        return Credential(found[1].lower(), found[2] or "")
    raise ValueError('name a header, with its scheme if it has one: x-api-key or "Authorization: Bearer"; or "?key"')


def basic_login(encoded: str) -> tuple[str, ...]:
    """The user and the password. It is empty if the text is no Basic login."""
    try:
        login = base64.b64decode(encoded, validate=True).decode("ascii")
    except ValueError:
        return ()
    return tuple(login.split(":", 1)) if ":" in login and login.isprintable() else ()
