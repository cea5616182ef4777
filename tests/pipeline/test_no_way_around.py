import pytest

from gateway import create_app
from tests.support.rig import SECRET, reason
from tests.support.wire import AUTH, CHUNKED, KEY, OTHER_KEY, chunk, connection, exchange, policy, read, request

pytestmark = pytest.mark.anyio

SPELLINGS = (
    b"/paid/ //paid /paid// /./paid /paid/. /free/../paid /../../paid /%70aid /%2fpaid /paid%2F /free/%2e%2e/paid "
    b"/free%2f..%2fpaid /free\\..\\paid /PAID /paid;v=1 /paid. /paid%20 /paid?x=/free /paid#/free "
    b"/api/paid //api//paid/ /_gateway/../paid http://elsewhere.invalid/paid"
).split()
AMBIGUOUS = b"/%2570aid /paid%00 /paid%0a /free/..;/paid /free/..%20/paid /free/%252e%252e/paid".split()


@pytest.mark.parametrize("secret", [True, False], ids=["gateway key", "own secret"])
async def test_no_spelling_of_a_priced_path_gets_past_an_empty_budget(start, wire, secret):
    gateway = await start(budget=0, secret=secret)
    for status, paths in ((402, SPELLINGS), (400, AMBIGUOUS)):
        for path in paths:
            assert (await exchange(gateway.url, request(b"POST " + path, AUTH))).status == status, path
    assert wire.requests == []
    assert reason(await gateway.client.get("/poll/job-1")) == (200, None)


async def test_the_path_that_was_matched_is_the_one_forwarded(start, wire):
    gateway = await start()
    for path in (b"/paid/../free/x", b"/api//free/%78", b"/paid%2f..%2ffree/./x"):
        await exchange(gateway.url, request(b"POST " + path, AUTH))
    assert [sent.line for sent in wire.requests] == [b"POST /free/x HTTP/1.1"] * 3


async def test_no_spelling_or_method_reaches_a_denied_or_unlisted_route(rig):
    box = await rig.sandbox()
    gateway = await rig.gateway(
        f"providers: {{bithuman: {{base_url: $bithuman, secret: $secret}}}}\nteams: {{research: {{keys: [{KEY}]}}}}"
    )
    paths = b"/v2/u-1/api-secrets", b"/v2//u-1/API-secrets/", b"/v1/knowledge/..%2f../v2/u-1/api%2dsecrets;x"
    lines = [method + b" " + path for method in (b"GET", b"POST", b"DELETE") for path in paths]
    lines += [method + b" /v1/new" for method in (b"POST", b"PUT", b"PATCH", b"DELETE", b"TRACE")]
    calls = len(box.calls)
    for line in lines:
        assert (await exchange(gateway.url, request(line, AUTH))).status == 403, line
    assert len(box.calls) == calls


@pytest.mark.parametrize("query", [b"_method=POST", b"a&%5Fmethod=POST", b"a;_METHOD=POST", b"_%6dethod=POST"])
async def test_a_method_in_the_query_is_refused(start, wire, query):
    gateway = await start()
    assert ((await exchange(gateway.url, request(b"GET /free?" + query, AUTH))).status, wire.requests) == (403, [])


async def test_override_headers_are_dropped(start, wire):
    gateway = await start()
    methods = b"X-HTTP-Method-Override: POST", b"x_http_method_override: POST", b"x-http-method: POST"
    paths = b"x-method-override: POST", b"x-original-url: /paid", b"X-Rewrite-URL: /paid"
    await exchange(gateway.url, request(b"GET /free", AUTH, *methods, *paths))
    assert [name for name, _ in wire.requests[0].headers] == [b"host", b"authorization"]


async def test_the_provider_gets_one_credential_and_it_is_the_real_one(start, wire):
    gateway = await start()
    others = b"api-secret: x", b"api_secret: x", b"X-Api-Key: " + KEY.encode(), b"cookie: session=x"
    await exchange(gateway.url, request(b"GET /free", *others, AUTH, AUTH))
    second = b"authorization: Bearer " + OTHER_KEY.encode()
    assert (await exchange(gateway.url, request(b"GET /free", AUTH, second))).status == 401
    assert (
        await exchange(gateway.url, request(b"GET /free", b"authorization: Bearer " + SECRET.encode()))
    ).status == 401
    assert [sent.headers[1:] for sent in wire.requests] == [[(b"authorization", f"Bearer {SECRET}".encode())]]


async def test_a_trailer_cannot_change_how_a_priced_body_is_read(start, wire):
    gateway = await start()
    async with connection(gateway.url) as (reader, writer):
        writer.write(request(b"POST /paid", AUTH, CHUNKED, b"expect: 100-continue"))
        await read(reader)
        writer.write(chunk(b"{}") + b"0\r\ncontent-type: application/x-www-form-urlencoded\r\n\r\n")
        assert (await read(reader)).status == 200
    assert wire.requests[0].all(b"content-type") == []


@pytest.mark.parametrize(
    "slip",
    [
        {"query_string": b"a HTTP/1.1"},
        {"query_string": b"a\r\n\r\nPOST"},
        {"headers": [(b"x-note", b"a\r\n\r\nPOST /paid HTTP/1.1")]},
        {"headers": [(b"x-note", b"a\nb")]},
        {"headers": [(b"x\rnote", b"a")]},
        {"headers": [(b"x-note", b"a\0b")]},
        {"query_string": b"a\x7f"},
    ],
)
async def test_a_control_character_that_a_lax_server_lets_in_is_not_sent_on(rig, wire, slip):
    rig.write_policy(policy())
    app = create_app(rig.policy_file, store=rig.store, clock=rig.clock)

    async def lax(scope, receive, send):
        if scope["type"] == "http":
            scope = scope | slip | {"headers": scope["headers"] + slip.get("headers", [])}
        await app(scope, receive, send)

    got = await exchange(await rig.serve(lax), request(b"GET /free", AUTH))
    assert (got.status, got.all(b"x-creditgate-reason"), wire.requests) == (400, [b"bad_request"], [])
