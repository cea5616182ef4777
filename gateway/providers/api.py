"""The gateway's own calls to a provider: balances, prices, polls."""

import asyncio
import json
import ssl
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache
from http.cookiejar import DefaultCookiePolicy
from typing import Any
from urllib.parse import quote

import certifi
import httpx
import msgspec

_TIMEOUT = 5.0
_NO_COOKIES = DefaultCookiePolicy(allowed_domains=[])

_parse_strictly = msgspec.json.Decoder(float_hook=Decimal).decode
_parse_leniently = json.JSONDecoder(parse_float=Decimal, parse_constant=Decimal).decode


class ApiError(Exception):
    """No usable answer. The message never quotes the provider, which may echo a secret."""

    def __init__(self, cause: str, response: httpx.Response | None = None) -> None:
        super().__init__(cause)
        self.response = response
        self.status = response.status_code if response is not None else None


@lru_cache(maxsize=16)
def tls_context(ca_file: str | None) -> ssl.SSLContext:
    """The system's authorities, or those in SSL_CERT_FILE, and the policy's."""
    context = ssl.create_default_context()
    if ssl.get_default_verify_paths().cafile is None:
        context.load_verify_locations(certifi.where())
    if ca_file:
        context.load_verify_locations(ca_file)
    return context


class Clients:
    """One connection pool for each set of trusted authorities."""

    def __init__(self, transport: httpx.AsyncBaseTransport | None = None) -> None:
        self._transport = transport
        self._clients: dict[str | None, httpx.AsyncClient] = {}

    def get(self, ca_file: str | None = None) -> httpx.AsyncClient:
        if ca_file not in self._clients:
            self._clients[ca_file] = client = httpx.AsyncClient(
                verify=tls_context(ca_file), transport=self._transport, headers={"user-agent": "creditgate"}
            )
            client.cookies.jar.set_policy(_NO_COOKIES)  # a cookie from one account must not reach another
        return self._clients[ca_file]

    async def close(self) -> None:
        for client in self._clients.values():
            await client.aclose()


class Api:
    """One provider, as one credential sees it."""

    def __init__(self, client: httpx.AsyncClient, base_url: str, header: tuple[str, str], secret: str) -> None:
        self.secret = secret
        self.identity = ""  # the provider's id for the account, once known
        self._client = client
        self._base_url = base_url
        self._credential = {header[0].encode(): f"{header[1]} {secret}".strip().encode("latin-1")} if secret else {}

    async def get(self, path: str, **query: Any) -> Any:
        return await self.call("GET", path, params=query or None)

    async def call(self, method: str, path: str, **options: Any) -> Any:
        try:
            async with asyncio.timeout(_TIMEOUT):
                url = self._base_url + path
                response = await self._client.request(method, url, headers=self._credential, **options)
        except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
            raise ApiError(type(error).__name__) from None
        if not response.is_success:
            raise ApiError(f"status {response.status_code}", response)
        return parse_json(response.content)


def parse_json(data: bytes) -> Any:
    """With exact numbers. None if it is not JSON."""
    try:
        try:
            return _parse_strictly(data)
        except ValueError:  # perhaps only a byte-order mark, a NaN or broken text
            return _parse_leniently(data.decode("utf-8-sig", "replace"))
    except (ValueError, ArithmeticError, RecursionError):
        return None


def dig(document: Any, *path: str | int) -> Any:
    """What lies at a path, or None if the document has any other shape."""
    for step in path:
        if isinstance(document, dict):
            document = document.get(step)
        elif isinstance(document, list) and str(step).isdecimal() and int(step) < len(document):
            document = document[int(step)]
        else:
            return None
    return document


def items(document: Any, *path: str) -> list[dict[str, Any]]:
    found = dig(document, *path)
    return [item for item in found if isinstance(item, dict)] if isinstance(found, list) else []


def members(document: Any, *path: str) -> dict[str, Any]:
    found = dig(document, *path)
    return found if isinstance(found, dict) else {}


def segment(ref: str) -> str:
    """An id made safe to put in a path."""
    return quote(ref, safe="") if ref.strip(".") else "-"


def moment(value: object) -> float | None:
    """Unix time from an ISO 8601 timestamp."""
    try:
        parsed = datetime.fromisoformat(str(value))
        return parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
