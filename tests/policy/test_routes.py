import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway import load_policy
from gateway.pipeline.match import match_path
from gateway.policy.routes import Router, normalise, parse_route, readings
from gateway.refusal import Refusal
from gateway.runtime.compiled_policy import CompiledPolicy

POLICY = CompiledPolicy(load_policy())
# Every route that bitHuman documents, or that one of its clients calls.
PRICED = {
    "POST /v1/agent/generate": "agent.generate",
    "POST /v1/agent/A1/models": "agent.add_model",
    "POST /v1/dynamics/generate": "dynamics.generate",
    "POST /v1/video/generate": "video.generate",
    "POST /v1/runtime-tokens/request": "session.cloud",
    "POST /v1/runtime-tokens/mint": "session.cloud",
    "POST /v1/auth/validate": "session.self_hosted",
    "POST /v1/meter/beats": "session.self_hosted",
    "POST /v1/embed-tokens/request": "session.embed",
    "GET /v1/realtime": "session.realtime",
    "POST /v1/realtime/connect": "session.realtime",
}
FREE = """
    POST /v1/validate, GET /v1/me, GET /v1/pricing, GET /v1/usage, GET /v2/credit-summaries, GET /v1/agents,
    GET /v1/agent/status/A1, GET /v1/agent/A1, POST /v1/agent/A1, DELETE /v1/agent/A1, POST /v1/agent/A1/speak,
    POST /v1/agent/A1/add-context, GET /v1/agent/A1/model/download, GET /v1/models/showcase, POST /v1/files/upload,
    GET /v1/dynamics/A1, PUT /v1/dynamics/A1, GET /v1/video/J1, POST /v1/tts, GET /v1/voices, POST /v1/audio/speech,
    GET /v1/studio/axes, POST /v1/studio/preview, POST /v1/webhooks, GET /v1/webhooks, GET /v1/webhooks/W1,
    DELETE /v1/webhooks/W1, POST /v1/webhooks/W1/test, GET /v1/webhooks/W1/deliveries, POST /v1/knowledge,
    GET /v1/runtime-sessions/S1, POST /v1/runtime-sessions/S1/end,
    POST /v1/realtime/ephemeral-token, POST /v1/studio/voices
"""
DENIED = """
    GET /v2/u-1/api-secrets, POST /v2/u-1/api-secrets, DELETE /v2/u-1/api-secrets/1, GET /v2/organizations,
    POST /v2/organizations/1/members, GET /v2/users/u-1, POST /v2/u-1/runtime/revoke-all, PUT /v2/u-1/providers,
    GET /v2/u-1/runtime-sessions, GET /v2/u-1/runtime-sessions/S1, POST /v2/u-1/runtime-sessions/S1/terminate,
    POST /v1/licenses/redeem
"""
FREE, DENIED = FREE.split(","), DENIED.split(",")


def locate(route):
    method, path = route.split()
    return match_path(POLICY, method, path.encode())


def kind(route):
    found = locate(route)
    return "priced" if found.priced else "denied" if found.operation.deny else "free" if found.name else "unlisted"


def test_every_bithuman_route_is_classed():
    assert {route: locate(route).name for route in PRICED} == PRICED
    for expected, routes in {"priced": PRICED, "free": FREE, "denied": DENIED, "unlisted": ["POST /v1/new"]}.items():
        assert [route for route in routes if kind(route) != expected] == []


@st.composite
def spellings(draw, path):
    def spell(letter):
        return draw(st.sampled_from([letter, letter, letter.upper(), f"%{ord(letter):02x}"]))

    separators = st.sampled_from(["/", "//", "/./", "/x/../", "\\", "%2F", "/x/%2e%2E/"])
    endings = st.sampled_from(["", ";a=b", ".", "%20"])
    return "".join(draw(separators) + "".join(map(spell, part)) + draw(endings) for part in path.split("/")[1:])


@given(st.sampled_from([*PRICED, *DENIED]), st.sampled_from(["", "/..", "/bithuman"]), st.booleans(), st.data())
def test_no_spelling_changes_a_route(route, prefix, slash, data):
    method, path = route.split()
    found = locate(f"{method.lower()} {prefix}{data.draw(spellings(path))}{'/' * slash}")
    assert found.name == locate(route).name == locate(f"{method} {found.path}").name


@given(st.lists(st.sampled_from([b"/", b".", b"%", b"2", b"5", b"e", b"f", b";", b"?", b"\\"]) | st.binary(max_size=2)))
def test_the_forwarded_path_is_the_one_that_was_matched(scraps):
    try:
        segments = normalise(b"".join(scraps))
    except Refusal:
        return
    path = "/" + "/".join(segments)
    assert normalise(path.encode("ascii")) == segments
    assert not any(odd in f"{path}/"[1:] for odd in ("//", "/./", "/../", "?", "#", "\\"))


@pytest.mark.parametrize("path", [b"/a/%252e%252e/b", b"/a%00", b"/a/..;/b", b"/a/.../b", b"/" + b"a" * 5000])
def test_a_path_that_servers_read_differently_is_refused(path):
    with pytest.raises(Refusal):
        normalise(path)


@pytest.mark.parametrize(
    ("call", "route", "ids"),
    [
        ("GET /a/b", "GET /a/b", ()),
        ("HEAD /a/b", "GET /a/b", ()),
        ("GET /a/Z", "GET /a/{id}", ("Z",)),
        ("GET /a/**", "GET /a/{id}", ("**",)),
        ("GET /a/{}", "GET /a/{id}", ("{}",)),
        ("POST /a/b/c", "POST /a/{id}/c", ("b",)),
        ("GET /a/B.1:Run;x", "GET /a/{id}:run", ("B.1",)),
        ("GET /a/:run", "GET /a/{id}", (":run",)),
        ("PUT /a/b", "/a/**", ()),
        ("GET /a", "/a/**", ()),
        ("GET /caf%c3%a9", "/caf%C3%A9", ()),
    ],
)
def test_the_most_specific_route_wins(call, route, ids):
    routes = ["/a/**", "GET /a/{id}", "GET /a/b", "POST /a/{id}/c", "GET /a/{id}:run", "/caf%C3%A9"]
    method, path = call.split()
    [segments] = readings(normalise(path.encode()))
    found, parts = Router({parse_route(text): text for text in routes}).match(method, segments)
    assert (found, tuple(dict(parts).values())) == (route, ids)
