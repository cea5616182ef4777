"""However a reply is cut into chunks, its usage is read the same and the mask hides the same."""

import gzip
import json
import tracemalloc
import zlib
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.pipeline.reply_reader import ReplyReader
from gateway.transport.inflating import Inflater
from gateway.transport.interface import Response
from gateway.transport.masking import CompressedMask, Echoed, StreamMask

EVENTS = b"text/event-stream"
USAGE = {"prompt_tokens": 7, "completion_tokens": 3}
PACKERS = [
    (b"", bytes),
    (b"gzip", gzip.compress),
    (b"gzip", lambda data: gzip.compress(data[:9]) + gzip.compress(data[9:])),
    (b"deflate", zlib.compress),
    (b"deflate", lambda data: zlib.compress(data, wbits=-15)),
]

cuts = st.lists(st.integers(0, 10_000), max_size=40)
counts = st.fixed_dictionaries({"prompt_tokens": st.integers(0, 10**9), "completion_tokens": st.integers(0, 10**9)})
chatter = st.text('a "\\\n{}:é日', max_size=20) | st.just('"usage": {"prompt_tokens": 0}')
events = st.fixed_dictionaries({"text": chatter}, optional={"usage": counts | st.none()})


def letters(least, most):
    return st.text("abc", min_size=least, max_size=most).map(str.encode)


def cut(data, at):
    places = sorted(place % (len(data) + 1) for place in at)
    return [data[start:end] for start, end in pairwise([0, *places, len(data)])]


def usage_in(chunks, content_type=EVENTS, encoding=b""):
    response = Response(200, [(b"Content-Type", content_type), (b"Content-Encoding", encoding)], None)
    reader = ReplyReader(response)
    response.end()
    for chunk in chunks:
        reader.feed(chunk)
    return reader.read().usage


def masked(mask, chunks):
    return [*(mask.feed(chunk, last=False) for chunk in chunks), mask.feed(b"", last=True)]


@given(st.lists(events, max_size=6), st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from(PACKERS), cuts)
def test_the_last_usage_of_a_stream_is_found(sent, newline, packer, at):
    lines = [line for event in sent for line in (": ping", f"data: {json.dumps(event, ensure_ascii=False)}", "")]
    encoding, pack = packer
    stream = pack(newline.join([*lines, "data: [DONE]"]).encode())
    expected = next((event["usage"] for event in reversed(sent) if event.get("usage")), {})
    assert usage_in(cut(stream, at), encoding=encoding) == expected


fragments = st.sampled_from([b"data:", b'{"usage":', b'{"a":1}', b"}", b"\n", b"\r", b"\xff", b"[" * 2000, b"NaN"])


@given(st.lists(fragments | st.binary(max_size=5)).map(b"".join), st.sampled_from([b"", b"gzip", b"deflate"]), cuts)
def test_nonsense_reads_the_same_whole_or_cut(stream, encoding, at):
    assert usage_in(cut(stream, at), encoding=encoding) == usage_in([stream], encoding=encoding)


def test_a_messages_stream_counts_only_once_it_has_reported_its_output():
    start = b'data: {"type": "message_start", "message": {"usage": {"input_tokens": 7, "output_tokens": 1}}}\n\n'
    end = b'data: {"type": "message_delta", "usage": {"input_tokens": null, "output_tokens": 30}}\n\n'
    assert (usage_in([start]), usage_in([start, end])) == ({}, {"input_tokens": 7, "output_tokens": 30})


@pytest.mark.parametrize("content_type", [EVENTS, b"application/json"])
@pytest.mark.parametrize("encoding", [b"", b"gzip"])
def test_an_enormous_line_is_read_in_bounded_memory(content_type, encoding):
    chunks = [b'data: {"text": "', *[b"x" * 65_536] * 400, b'", "usage": %s}' % json.dumps(USAGE).encode()]
    chunks = [gzip.compress(b"".join(chunks), 1)] if encoding else chunks
    tracemalloc.start()
    try:
        assert usage_in(chunks, content_type, encoding) == USAGE
        assert tracemalloc.get_traced_memory()[1] < 3_000_000
    finally:
        tracemalloc.stop()


def test_nothing_stays_behind_in_the_inflater():
    for size in range(262_140, 262_160):
        assert sum(map(len, Inflater("deflate").feed(zlib.compress(bytes(size), wbits=-15)))) == size


@given(letters(1, 6), letters(0, 80), cuts)
def test_a_masked_stream_equals_the_masked_whole_and_lags_by_less_than_the_secret(secret, data, at):
    chunks = cut(data, at)
    passed = masked(StreamMask(secret), chunks)
    assert b"".join(passed) == data.replace(secret, b"*" * len(secret))
    for count in range(1, len(chunks) + 1):
        held = b"".join(chunks[:count])[len(b"".join(passed[:count])) :]
        assert secret[:-1].startswith(held)


@given(letters(2, 6), letters(0, 80), st.sampled_from([0, 6]), cuts)
def test_a_compressed_stream_passes_untouched_or_stops_short_of_the_secret(secret, data, level, at):
    packed, mask, passed = gzip.compress(data, level), CompressedMask(secret, Inflater("gzip")), b""
    if secret not in data:
        assert b"".join(masked(mask, cut(packed, at))) == packed
        return
    with pytest.raises(Echoed):  # noqa: PT012
        for chunk in cut(packed, at):
            passed += mask.feed(chunk, last=False)
    assert len(zlib.decompressobj(31).decompress(passed)) <= data.index(secret)
