"""Who else may sign callers in, and which pages may call the gateway."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from gateway.policy.section import Section
from gateway.policy.values import Some, Text, parse_url


class Roles(Section):
    """Values of `team_claim` that give a role on the admin port."""

    admin: Some[Text] = []
    viewer: Some[Text] = []
    lead: dict[str, Some[Text]] = Field(default={}, description="By team.")


def _not_empty(audience: list[str]) -> list[str]:
    if not (audience and all(audience)):
        raise ValueError("name the audience that the issuer puts in tokens for this gateway")
    return audience


class Identity(Section):
    issuer: Text
    audience: Annotated[Some[Text], AfterValidator(_not_empty)]
    jwks_url: Annotated[Text, AfterValidator(parse_url)] | None = Field(
        default=None, description="Instead of discovery."
    )
    ca_file: Text | None = None
    team_claim: Text = "groups"
    labels: dict[str, Text] = Field(default={}, description="Each label, and the claim that fills it.")
    roles: Roles = Roles()


def _origin(text: str) -> str:
    """As a browser sends it."""
    found = re.fullmatch(r"\*|([a-z][a-z0-9+.-]*://(?:[\w.-]+|\[[0-9a-f:]+\])(?::\d+)?)/?", text.lower(), re.ASCII)
    if not found:
        raise ValueError(f"{text!r} is not an origin: write a scheme and a whole host with no path, or a lone *")
    origin = found[1] or "*"
    return origin.removesuffix({"http": ":80", "https": ":443"}.get(origin.partition(":")[0], ""))


CorsOrigin = Annotated[Text, AfterValidator(_origin)]
