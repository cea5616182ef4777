import json
from decimal import Decimal
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway import load_policy
from gateway.money import ONE
from gateway.pricing.field_reader import FieldReader
from gateway.pricing.json_scanner import UNREADABLE, JsonScanner, parse_members
from gateway.pricing.quotes import quote
from gateway.refusal import Refusal

JSON, FORM, MULTIPART = b"application/json", b"application/x-www-form-urlencoded", b"multipart/form-data; boundary=XX"
COST = load_policy().providers["bithuman"].operations["agent.generate"].cost
PAD = b"x" * 70_000  # enough for a body to be scanned, not parsed whole
NAMES = frozenset({"model", "version", "size", "modelid"})
END = b"--XX--\r\n"


def part(value, disposition=b'name="model"'):
    return b"--XX\r\nContent-Disposition: form-data; %s\r\n\r\n%s\r\n" % (disposition, value)


def pieces(body, cuts):
    edges = [0, *sorted(cut % (len(body) + 1) for cut in cuts), len(body)]
    return [body[start:end] for start, end in pairwise(edges)]


def read(kind, *chunks, query=b"", names=NAMES):
    reader = FieldReader(names, [kind])
    for chunk in filter(None, chunks):
        reader.feed(chunk)
    return reader.finish(query)


def price(fields):
    return quote(COST, fields, 60, None).amount // ONE


def outcome(kind, chunks):
    try:
        fields = read(kind, *chunks)
    except Refusal as refusal:
        return refusal.reason
    return repr(fields.all("model")), repr(fields.all("version")), price(fields)


CHEAP = {
    "json": (JSON, b'{"model": "essence-2"}'),
    "escapes": (JSON, b'\xef\xbb\xbf {"m\\u006fdel": "essence\\u002d2"}'),
    "charset": (JSON + b"; charset=UTF-8", b'{"model": "essence-2"}'),
    "nested decoy": (JSON, b'{"a": {"model": "expression-2"}, "model": "essence-2"}'),
    "quoted decoy": (JSON, b'{"a": "%s\\",\\"model\\":\\"expression-2\\\\", "model": "essence-2"}' % PAD),
    "many numbers": (JSON, b'{"a": [%s0], "model": "essence-2"}' % (b"0.5," * 600_000)),
    "many members": (JSON, b'{%s"model": "essence-2"}' % (b'"a": {"b": [1]},' * 10_000)),
    "a long name": (JSON, b'{"%s": 1, "model": "essence-2"}' % PAD),
    "json as a form": (FORM, b'{"model": "essence-2"}'),
    "form": (FORM, b"image=%s&m%%6fdel=essence-2" % PAD),
    "multipart": (MULTIPART, part(PAD + b"\r\n--X", b'name=image; filename="name.png"') + part(b"essence-2") + END),
    "quoted boundary": (b'Multipart/Form-Data; boundary="XX"', part(b"essence-2", b"name=model") + END),
}
DEAR = {
    "twice": (JSON, b'{"model": "expression-2", "model": "essence-1"}'),
    "twice, far apart": (JSON, b'{"model": "essence-1", "a": "%s", "model": "expression-2"}' % PAD),
    "capitals": (JSON, b'{"Model": "expression-2"}'),
    "a list": (JSON, b'{"model": ["essence-1"]}'),
    "a comment": (JSON, b'{/**/"model": "essence-1"}'),
    "two documents": (JSON, b'{}{"model": "expression-2"}'),
    "a hiding comment": (JSON, b'{"p": "%s", "a": [/*"*/], "model": "expression-2", "b": [/*"*/]}' % PAD),
    "a missing comma": (JSON, b'{"a": "%s" "model": "expression-2"}' % PAD),
    "a padded name": (JSON, b'{"a": "%s", "model"%s: "expression-2"}' % (PAD, b" " * 9000)),
    "a padded value": (JSON, b'{"a": "%s", "model": "expression-2"%s}' % (PAD, b" " * 9000)),
    "endless repeats": (JSON, b'{%s"model": "expression-2"}' % (b'"model": "essence-1",' * 5000)),
    "an open string": (JSON, b'{"a": "%s"}"' % PAD),
    "a late second document": (JSON, b"{}" + b" " * 2_100_000 + b'{"model": "expression-2"}'),
    "utf-16": (JSON, '{"model": "expression-2"}'.encode("utf-16-le")),
    "utf-7": (JSON + b"; charset=utf-7", b'{"+AG0-odel": "expression-2"}'),
    "a form as json": (JSON, b"model=expression-2"),
    "a form inside json": (FORM, b'{"a": "&model=expression-2&"}'),
    "a long form inside json": (FORM, b'{"a": "%smodel=expression-2&"}' % (b"&" * 1000)),
    "a form after spaces": (FORM, b" " * 70_000 + b"x&model=expression-2"),
    "a form, twice": (FORM, b"model=expression-2&model=essence-1"),
    "a late semicolon": (FORM, b"a=%s;model=expression-2" % PAD),
    "many fields": (FORM, b"a=1&" * 2000 + b"model=expression-2"),
    "multipart, twice": (MULTIPART, part(b"expression-2") + part(b"essence-1") + END),
    "multipart inside json": (MULTIPART, b'{"a": "%s\r\n%s"}' % (PAD, part(b"expression-2", b"name=model") + END)),
    "unfinished": (MULTIPART, part(b"essence-1")),
    "a file": (MULTIPART, part(b"essence-1", b'name="model"; filename="a"') + END),
    "two names": (MULTIPART, part(b"expression-2", b'name="a"; filename="b"; name="model"') + END),
    "an encoded name": (MULTIPART, part(b"expression-2", b"name=a; name*=utf-8''model") + END),
    "an escaped name": (MULTIPART, part(b"expression-2", b'name="m\\odel"') + END),
    "a bare line feed": (MULTIPART, part(b"1\n" + part(b"expression-2"), b"name=a") + END),
    "after the end": (MULTIPART, part(b"1", b"name=a") + END + part(b"expression-2") + END),
    "two boundaries": (MULTIPART + b"; boundary=YY", part(b"essence-1") + END),
    "many parts": (MULTIPART, part(b"1", b"name=a") * 2000 + END),
}


@pytest.mark.parametrize("name", CHEAP | DEAR)
def test_a_body_is_priced_at_its_dearest_reading_however_it_arrives(name):
    kind, body = (CHEAP | DEAR)[name]
    for size in (len(body), 65_536, 1 if len(body) < 1000 else 997):
        chunks = [body[at : at + size] for at in range(0, len(body), size)]
        assert price(read(kind, *chunks)) == (500 if name in CHEAP else 2000)


def test_a_query_may_raise_a_price_and_never_lowers_it():
    assert price(read(JSON, b"{}", query=b"a=1;MODEL=expression-2")) == 2000
    assert price(read(JSON, b'{"model": "essence-2"}', query=b"model=essence-1")) == 500


def test_a_field_that_only_some_servers_see_may_also_be_absent():
    assert read(FORM, b"a=1;size=small").all("size") == [None, "small"]


def test_a_field_named_in_mixed_case_is_found_wherever_it_is():
    assert set(read(JSON, b'{"modelid": "a"}', query=b"modelId=b").all("modelId")) == {None, "a", "b"}


def test_a_compressed_or_doubly_labelled_body_could_say_anything():
    for reader in (FieldReader(NAMES, [JSON], encoded=True), FieldReader(NAMES, [JSON, FORM])):
        reader.feed(b"{}")
        assert reader.finish(b"").all("model") == [UNREADABLE]


@pytest.mark.parametrize("depth", [201, 5000, 3_000_000])
def test_absurd_nesting_is_a_bad_request(depth):
    assert outcome(JSON, [b'{"a":' + b"[" * depth + b"]" * depth + b"}"]) == "bad_request"


cuts = st.lists(st.integers(-300, 300) | st.integers(0, 10**6), max_size=8)
strings = st.builds(lambda text, times: text * times, st.text('a"\\é\n', max_size=4), st.sampled_from([1, 300, 4000]))


documents = st.recursive(
    strings | st.none() | st.integers(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["model", "a", '"']), inner),
    max_leaves=12,
)


@settings(max_examples=100)
@given(st.dictionaries(st.sampled_from(["model", "Model", "a", "b\\"]), documents), st.sampled_from([None, 1]), cuts)
def test_the_scanner_finds_what_a_parser_finds(document, indent, cuts):
    scanner, text = JsonScanner(NAMES), json.dumps(document, indent=indent)
    for chunk in pieces(text.encode(), cuts):
        scanner.feed(chunk)
    expected = [(name, value) for name, value in parse_members(text) if name.lower() == "model"]
    for (name, value), (expected_name, expected_value) in zip(scanner.finish(), expected, strict=True):
        assert name == expected_name
        assert value == expected_value or (value is UNREADABLE and len(json.dumps(document[name])) > 7000)


@settings(max_examples=30)
@given(
    st.dictionaries(st.text("abc", min_size=1), st.none() | st.integers() | st.floats(-9, 9) | st.text(max_size=20)),
    cuts,
)
def test_fields_agree_with_a_json_parser(document, cuts):
    body = json.dumps({"padding": PAD.decode()} | document).encode()
    fields, expected = read(JSON, *pieces(body, cuts), names=frozenset(document)), json.loads(body, parse_float=Decimal)
    assert all(fields.all(name) == [expected[name]] for name in document)


SCRAPS = [b"", b'"', b"\\", b"{", b"]", b"&", b";", b"%", b"\r", b"\n", b"\r\n", b"--XX", b"\xff", b"\0", b"9" * 5000]
SCRAPS += [b"1e99999999999999999999", b'"\\ud800"', b"NaN", b" " * 70_000, PAD, END]


@settings(max_examples=150)
@given(
    st.sampled_from([case for case in (CHEAP | DEAR).values() if len(case[1]) < 75_000]),
    st.lists(st.tuples(st.integers(-80, 80), st.integers(0, 12), st.sampled_from(SCRAPS)), max_size=3),
    cuts,
)
def test_a_mangled_body_reads_the_same_in_any_pieces(case, edits, cuts):
    kind, body = case
    for at, length, scrap in edits:
        body = body[:at] + scrap + body[at:][length:]
    assert outcome(kind, pieces(body, cuts)) == outcome(kind, [body])


@given(st.binary(max_size=300), st.binary(max_size=30))
def test_any_boundary_and_query_can_be_priced(boundary, query):
    assert price(read(b"multipart/form-data; boundary=" + boundary, b"--" + boundary, query=query)) == 2000


@pytest.mark.parametrize("kind", [JSON, FORM, MULTIPART])
@pytest.mark.parametrize("unit", [b"\\", b'"', b" ", b";", b"\r\n--X", b'"' + b"a" * 513])
def test_megabytes_of_the_worst_bytes_are_read_in_one_pass(kind, unit):
    """A reader that went back over them would take hours."""
    start = part(b"")[:-2] if kind == MULTIPART else b'{"a":"'
    fields = read(kind, start, *[unit * (250_000 // len(unit))] * 8)
    assert price(fields) == 2000
