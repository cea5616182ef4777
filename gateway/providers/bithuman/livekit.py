"""LiveKit's bitHuman plugin sends a form to any host but bitHuman's own, and bitHuman takes only JSON."""

import base64
from urllib.parse import parse_qsl

import msgspec
from python_multipart.multipart import Field, File, FormParser, parse_options_header

from gateway.providers.calls import Call
from gateway.refusal import Refusal

_RENAMED = {"avatar_id": "agent_id", "avatar_image": "image", "avatar_image_url": "image"}
_LARGEST_FORM = 11_000_000  # bitHuman takes images of up to 10 MB


def is_plugin_form(call: Call) -> bool:
    is_form = call.header(b"content-type").lower().startswith((b"application/x-www-form", b"multipart/form-data"))
    if not is_form or call.fields.is_json or call.fields.all("livekit_url") == [None]:
        return False
    if call.size > _LARGEST_FORM:
        raise Refusal("too_large", "The avatar's image is larger than 10 MB.")
    if not call.fields.readable:
        raise Refusal("bad_request", "The form is malformed.")
    return True


def as_json(call: Call, body: bytes) -> tuple[list[tuple[bytes, bytes]], bytes]:
    fields = {_RENAMED.get(name, name): value for name, value in _fields(call.header(b"content-type"), body)}
    fields.pop("async_mode", None)  # meant for a self-hosted worker; the plugin never sends it to bitHuman
    headers = [(b"content-type", b"application/json")]
    for name, value in call.headers:
        if name == b"authorization" and not call.header(b"api-secret"):
            headers.append((b"api-secret", value.split()[-1] if value.split() else b""))
        elif name not in (b"content-type", b"authorization"):
            headers.append((name, value))
    return headers, msgspec.json.encode({"mode": "gpu"} | fields)


def _fields(content_type: bytes, body: bytes) -> list[tuple[str, str]]:
    if not content_type.lower().startswith(b"multipart/"):
        return parse_qsl(body.decode(errors="replace"))
    parts: list[Field | File] = []
    parser = FormParser(
        "multipart/form-data",
        parts.append,
        parts.append,
        boundary=parse_options_header(content_type)[1][b"boundary"],
        config={"MAX_MEMORY_FILE_SIZE": _LARGEST_FORM},  # a photo never touches the disk
    )
    try:
        parser.write(body)
        parser.finalize()
    except ValueError:
        raise Refusal("bad_request", "The form is malformed.") from None
    return [((part.field_name or b"").decode(errors="replace"), _text(part)) for part in parts]


def _text(part: Field | File) -> str:
    if isinstance(part, Field):
        return (part.value or b"").decode(errors="replace")
    with part.file_object as file:
        file.seek(0)
        return base64.b64encode(file.read()).decode()
