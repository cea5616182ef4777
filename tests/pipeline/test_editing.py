"""An edit changes one value, and leaves every other byte of a body of any size."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.pipeline.editing import edit_body
from gateway.pipeline.usage_filter import UsageFilter
from gateway.transport.body import Body

pytestmark = pytest.mark.anyio


async def edited(data, path, value=7):
    body = Body()
    try:
        await body.splice([(0, 0, data)])
        await edit_body(body, [(path, value)])
        return await body.whole()
    finally:
        body.close()


@pytest.mark.parametrize(
    ("path", "before", "after"),
    [
        ("a", b"{}", b'{"a":7}'),
        ("a", b'\xef\xbb\xbf { "b" : 1.50 }', b'\xef\xbb\xbf {"a":7, "b" : 1.50 }'),
        ("a", b'{"a": null, "A": 1, "\\u0061": 2}', b'{"a":7, "A": 1, "\\u0061":7}'),
        ("a", b'{"b": {"a": 1}, "c": "\\"a\\": 1"}', b'{"a":7,"b": {"a": 1}, "c": "\\"a\\": 1"}'),
        ("a.b", b'{"a": null}', b'{"a":{"b":7}}'),
        ("a.b", b'{"a": { }}', b'{"a": {"b":7 }}'),
        ("a.b", b'{"a": {"c": [1], "b": 2}}', b'{"a": {"c": [1], "b":7}}'),
    ],
)
async def test_only_the_value_changes(path, before, after):
    assert await edited(before, path) == after


texts = st.builds(lambda text, times: text * times, st.text('a"\\é}', max_size=3), st.sampled_from([1, 100_000]))
objects = st.dictionaries(st.sampled_from("abc"), texts | st.none() | st.lists(st.integers(), max_size=2))


@settings(max_examples=40)
@given(st.dictionaries(st.sampled_from("abc"), objects | texts), st.sampled_from([None, 2]))
async def test_an_edit_agrees_with_a_json_parser(document, indent):
    inner = document["a"] if isinstance(document.get("a"), dict) else {}
    got = await edited(json.dumps(document, indent=indent).encode(), "a.b")
    assert json.loads(got) == document | {"a": inner | {"b": 7}}


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
def test_the_usage_event_is_taken_out_wherever_a_stream_is_cut(newline):
    said = rb'data: {"choices":[{"text":"\"choices\":[],\"usage\":null"}]%s}'
    asked = [said % b',"usage":null', b'data: {"choices":[],"usage":{"prompt_tokens":1}}', b"data: [DONE]", b""]
    stream, expected = ((newline * 2).join(events) for events in (asked, [said % b"", b"data: [DONE]", b""]))
    for cut in range(len(stream)):
        own = UsageFilter()
        assert own.feed(stream[:cut], last=False) + own.feed(stream[cut:], last=True) == expected
