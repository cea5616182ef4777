"""Lets the pages in `cors_origins` call the gateway. It answers their preflights itself, so those need no key."""

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# Older browsers read "*" as a plain name, so the gateway's own headers are also named.
_OWN_HEADERS = ("id", "cost", "remaining", "reason", "shadow", "output-limit")
_EXPOSED = ["*", "retry-after", "x-should-retry", *(f"x-creditgate-{name}" for name in _OWN_HEADERS)]


def for_pages(app: ASGIApp, origins: list[str]) -> ASGIApp:
    async def without_providers_rules(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_without(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = [(name.lower(), value) for name, value in message["headers"]]
                message = {**message, "headers": [own for own in headers if not own[0].startswith(b"access-control-")]}
            await send(message)

        await app(scope, receive, send_without)

    return CORSMiddleware(
        without_providers_rules,
        origins,
        allow_methods=["*"],
        allow_headers=["*"],
        expose_headers=_EXPOSED,
        allow_private_network=True,
    )
