"""Reads a multipart upload whole, for the routes that give its bytes back."""

from dataclasses import dataclass
from email import message_from_bytes, policy

from gateway.sandbox.core.body import MOST_KEPT
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.metered.fields import BadField


@dataclass(frozen=True, slots=True)
class Upload:
    name: str
    media_type: str
    content: bytes


class UploadReader:
    def __init__(self, content_type: str) -> None:
        self._kept = bytearray(f"Content-Type: {content_type}\r\n\r\n".encode("latin-1"))

    def feed(self, chunk: bytes) -> None:
        self._kept += chunk
        if len(self._kept) > MOST_KEPT:
            raise ValueError("too large")

    def finish(self) -> Json:
        fields: Json = {}
        for part in message_from_bytes(self._kept, policy=policy.HTTP).iter_parts():
            name, content = str(part.get_param("name", header="content-disposition")), part.get_payload(decode=True)
            if isinstance(content, bytes):
                upload = Upload(part.get_filename() or "upload", part.get_content_type(), content)
                fields[name] = upload if name == "file" else content.decode(errors="replace")
        return fields


def uploaded(call: Call) -> Upload:
    if isinstance(upload := call.fields.get("file"), Upload):
        return upload
    raise BadField("file", "is required")
