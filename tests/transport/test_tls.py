"""A sandbox behind TLS. A free call tries the forwarder alone, and a priced one the balance read too."""

import asyncio
import base64
from contextlib import suppress

import pytest
import trustme
from websockets.asyncio.client import connect

from gateway.network import tls_context
from gateway.sandbox import create_sandbox
from tests.support.rig import GENERATE, SECRET, reason
from tests.support.wire import AUTH, Wire, exchange, head, read, request

pytestmark = pytest.mark.anyio

TRUSTING = "providers: {bithuman: {base_url: $tls, ca_file: $ca}}"
PLAIN = "providers: {bithuman: {base_url: $tls}}"


@pytest.fixture
def provider(rig, tmp_path):
    async def provider(name="127.0.0.1"):
        authority, box = trustme.CA(), create_sandbox("bithuman", clock=rig.clock.now)
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
        url = await rig.serve(box, ssl_certfile=tmp_path / "server.pem")
        rig.urls |= {"tls": url.replace("http", "https"), "ca": str(tmp_path / "ca.pem")}
        return box

    # It remembers the environment.
    tls_context.cache_clear()
    yield provider
    tls_context.cache_clear()


class Tunnel:
    """A CONNECT proxy that leads only to the sandbox."""

    def __init__(self, port):
        self.port, self.asked, self.status, self.tasks = port, [], 200, []

    async def serve(self, reader, writer):
        self.tasks.append(asyncio.current_task())
        self.asked.append(await read(reader))
        writer.write(head(self.status))
        if self.status == 200:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
            with suppress(asyncio.CancelledError):
                await asyncio.gather(self.pump(reader, far_writer), self.pump(far_reader, writer))
        writer.close()

    async def pump(self, reader, writer):
        try:
            with suppress(OSError):
                while data := await reader.read(65_536):
                    writer.write(data)
        finally:
            writer.close()


@pytest.fixture
async def tunnel(rig, provider, monkeypatch):
    box = await provider()
    tunnel = Tunnel(int(rig.urls["tls"].rpartition(":")[2]))
    server = await asyncio.start_server(tunnel.serve, "127.0.0.1", 0)
    monkeypatch.setenv("HTTPS_PROXY", f"http://me:pass@127.0.0.1:{server.sockets[0].getsockname()[1]}")
    tunnel.box = box
    yield tunnel
    server.close()
    for task in tunnel.tasks:
        task.cancel()
    await asyncio.gather(*tunnel.tasks, return_exceptions=True)


@pytest.mark.parametrize(
    ("name", "policy"), [("127.0.0.1", PLAIN), ("other.invalid", TRUSTING)], ids=["issuer", "name"]
)
async def test_an_unverified_provider_is_sent_nothing(rig, provider, name, policy):
    box = await provider(name)
    gateway = await rig.gateway(policy)
    got = await gateway.get("/v1/agents")
    assert (reason(got), rig.clock.retry_waits) == ((502, "upstream_unreachable"), [])
    assert "TLS certificate" in got.text
    assert reason(await gateway.generate()) == (503, "balance_unavailable")
    assert not box.calls


@pytest.mark.parametrize("policy", [TRUSTING, PLAIN], ids=["ca_file", "SSL_CERT_FILE"])
async def test_a_private_authority_can_be_trusted(rig, provider, monkeypatch, policy):
    box = await provider()
    if policy == PLAIN:
        monkeypatch.setenv("SSL_CERT_FILE", rig.urls["ca"])
    gateway = await rig.gateway(policy)
    assert ((await gateway.generate()).status_code, box.billed) == (200, 250)


async def test_calls_sockets_and_balance_reads_all_go_through_the_proxy(rig, tunnel):
    gateway = await rig.gateway(TRUSTING)
    assert (await gateway.generate()).status_code == 200
    tunnels = len(tunnel.asked)
    async with connect(f"ws{gateway.url[4:]}/v1/realtime", additional_headers={"api-secret": SECRET}, proxy=None):
        assert len(tunnel.asked) > tunnels >= 2
    for asked in tunnel.asked:
        assert asked.line == b"CONNECT 127.0.0.1:%d HTTP/1.1" % tunnel.port
        assert asked.all(b"proxy-authorization") == [b"Basic " + base64.b64encode(b"me:pass")]
        assert SECRET not in str(asked)
    assert not any("proxy-authorization" in call.headers for call in tunnel.box.calls)


async def test_a_proxy_that_refuses_is_not_gone_around_and_nothing_is_charged(rig, tunnel):
    tunnel.status = 407
    settings = "balance: {unavailable: forward}, budgets: {limit: 1000, per: day}"
    gateway = await rig.gateway(TRUSTING.replace("}}", f", {settings}}}}}"))
    assert reason(await gateway.generate()) == (502, "upstream_unreachable")
    assert (await gateway.figures(), list(tunnel.box.calls)) == ((0, 0, 1000), [])


async def test_no_proxy_is_honoured(rig, tunnel, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    gateway = await rig.gateway(TRUSTING)
    await gateway.generate()
    assert (tunnel.box.count("POST", GENERATE), tunnel.asked) == (1, [])


async def test_a_proxy_for_plain_http_is_asked_for_the_whole_address(rig, start, wire, monkeypatch):
    proxy = Wire()
    monkeypatch.setenv("HTTP_PROXY", (await proxy.start()).replace("//", "//me:p%40ss@"))
    gateway = await start()
    for _ in range(2):
        assert (await exchange(gateway.url, request(b"GET /free?x=1", AUTH))).status == 200
    await proxy.stop()
    assert (len(proxy.requests), wire.requests) == (2, [])
    for asked in proxy.requests:
        assert asked.line == b"GET http://127.0.0.1:%d/free?x=1 HTTP/1.1" % wire.port
        assert asked.all(b"proxy-authorization") == [b"Basic " + base64.b64encode(b"me:p@ss")]
