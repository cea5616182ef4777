"""Counts a prompt twice over: as it usually comes out, and at the most that it could."""

import hashlib
import json
import math
from dataclasses import dataclass

from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.metered.models import Model

BYTES_PER_TOKEN = 4
USUAL_IMAGE_TOKENS = 1120
USUAL_STORED_TOKENS = 2000
AUDIO_BYTES_A_SECOND = 16_000
LABELS = ("role", "type", "cache_control")
# A tool's arguments and results are read as JSON, so their names are text too.
JSON_VALUES = ("input", "args", "response")


@dataclass(frozen=True, slots=True)
class Mark:
    """The end of a prefix that is to be cached."""

    usual: int
    worst: int
    digest: bytes
    long: bool


class Prompt:
    """`usual` and `worst` are tokens, and leave out `audio`. A provider says which of its parts are not text."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.usual = self.worst = self.audio = 0
        self.marks: list[Mark] = []
        self._digest = hashlib.sha256()

    def read_part(self, part: Json) -> bool:
        """Count the part and return true, unless it is text."""
        return False

    def after_part(self, part: Json) -> None:
        """Note whatever a part asks for, once it has been counted."""

    def read(self, value: object) -> None:
        if isinstance(value, str):
            self.add_text(value)
        elif isinstance(value, list):
            for each in value:
                self.read(each)
        elif isinstance(value, dict):
            if not self.read_part(value):
                for name, child in value.items():
                    if name in JSON_VALUES and isinstance(child, dict):
                        self.add_json(child)
                    elif name not in LABELS:
                        self.read(child)
            self.after_part(value)

    def add(self, usual: int, worst: int, content: object = None) -> None:
        self.usual += usual
        self.worst = min(self.worst + worst, self.model.context)
        self._digest.update(ascii(content).encode())

    def add_text(self, text: str) -> None:
        size = len(text.encode(errors="replace"))
        self.add(math.ceil(size / BYTES_PER_TOKEN), size, text)

    def add_json(self, value: object) -> None:
        if value:
            self.add_text(json.dumps(value, ensure_ascii=False, separators=(",", ":")))

    def add_image(self, part: Json, most: int) -> None:
        self.add(min(USUAL_IMAGE_TOKENS, most), most, part)

    def add_stored(self, reference: object) -> None:
        """Count a file or an earlier conversation, which nothing but the context window bounds."""
        if reference:
            self.add(USUAL_STORED_TOKENS, self.model.context, reference)

    def add_audio(self, base64: object) -> None:
        seconds = max(math.ceil(len(str(base64)) * 3 / 4 / AUDIO_BYTES_A_SECOND), 1)
        self.audio += seconds * self.model.audio_tokens_a_second

    def mark(self, long: bool) -> None:
        self.marks.append(Mark(self.usual, self.worst, self._digest.digest(), long))

    def tokens(self, worst: bool) -> int:
        return self.worst if worst else self.usual

    def audio_tokens(self, worst: bool) -> int:
        """Compressed audio can be of any length, so at worst it fills what is left of the window."""
        return self.model.context - self.worst if worst and self.audio else self.audio

    def all_tokens(self, worst: bool) -> int:
        return self.tokens(worst) + self.audio_tokens(worst)

    def check_fits(self) -> None:
        if self.usual + self.audio > self.model.context:
            raise Refused(400, f"The prompt is longer than the {self.model.context} tokens that this model reads")
