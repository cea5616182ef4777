"""The gateway's own calls to a provider: balances, prices and polls."""

import asyncio
import logging
from http.cookiejar import DefaultCookiePolicy
from typing import Any
from urllib.parse import quote

import httpx

from gateway.documents import parse_json
from gateway.money import read_balance, read_cost
from gateway.network import proxy_for, tls_context
from gateway.policy.credentials import Credential
from gateway.policy.routes import RoutePattern

_TIMEOUT = 5.0
_NO_COOKIES = DefaultCookiePolicy(allowed_domains=[])


class ApiError(Exception):
    """No usable answer. The message never quotes the provider, which may echo a secret."""

    def __init__(self, cause: str, response: httpx.Response | None = None) -> None:
        super().__init__(cause)
        self.response = response
        self.status = response.status_code if response is not None else None


class Clients:
    """One connection pool for each proxy and set of trusted authorities."""

    def __init__(self, transport: httpx.AsyncBaseTransport | None = None) -> None:
        self._transport = transport
        self._clients: dict[tuple[str | None, str | None], httpx.AsyncClient] = {}

    def get(self, url: str, ca_file: str | None = None) -> httpx.AsyncClient:
        proxy = None if self._transport else proxy_for(url)
        if (proxy, ca_file) not in self._clients:
            self._clients[proxy, ca_file] = client = httpx.AsyncClient(
                verify=tls_context(ca_file),
                proxy=proxy,
                trust_env=False,
                transport=self._transport,
                headers={"user-agent": "creditgate"},
            )
            client.cookies.jar.set_policy(_NO_COOKIES)  # A cookie from one account must not reach another.
        return self._clients[proxy, ca_file]

    async def close(self) -> None:
        for client in self._clients.values():
            await client.aclose()


class Api:
    """One provider, as one credential sees it."""

    def __init__(self, client: httpx.AsyncClient, base_url: str, credential: Credential, secret: str) -> None:
        self.secret = secret
        self.identity = ""  # the provider's id for the account, once known
        self._client = client
        self._base_url = base_url
        self._headers = (
            {credential.name.encode(): credential.header_value(secret)} if secret and not credential.in_query else {}
        )
        self._query = {credential.name: secret} if secret and credential.in_query else {}
        if self._query:
            logging.getLogger("httpx").addFilter(_without_query)

    async def get(self, path: str, **query: Any) -> Any:
        return await self.call("GET", path, query)

    async def call(self, method: str, path: str, query: dict[str, Any] | None = None, json: Any = None) -> Any:
        try:
            async with asyncio.timeout(_TIMEOUT):
                url, params = self._base_url + path, (query or {}) | self._query
                response = await self._client.request(
                    method, url, headers=self._headers, params=params or None, json=json
                )
        except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
            raise ApiError(type(error).__name__) from None
        if not response.is_success:
            raise ApiError(f"status {response.status_code}", response)
        return parse_json(response.content)


def _without_query(record: logging.LogRecord) -> bool:
    """httpx logs each request's address, and an app around the middleware may have that log turned on."""
    if isinstance(record.args, tuple):
        record.args = tuple(part.copy_with(query=None) if isinstance(part, httpx.URL) else part for part in record.args)
    return True


async def by_id(api: Api, route: RoutePattern, id: str) -> Any:
    return await api.call(route.method, route.path.replace("{id}", segment(id)))


def segment(ref: str) -> str:
    """An id made safe to put in a path."""
    return quote(ref, safe="") if ref.strip(".") else "-"


def required_balance(value: object) -> int:
    if (balance := read_balance(value)) is None:
        raise ApiError("the reply holds no balance")
    return balance


def amount_used(value: object) -> int:
    """Something to take off a balance. Reading nonsense as zero would overstate what is left."""
    if (amount := read_cost(0 if value is None else value)) is None:
        raise ApiError("the reply holds an amount that makes no sense")
    return amount
