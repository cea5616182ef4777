"""Embeddings and reranking, which read tokens and write none."""

import base64
import struct

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.llm.tokens import Usage

VECTOR = (0.5, -0.5, 0.5, -0.5)
PACKED_VECTOR = base64.b64encode(struct.pack("<4f", *VECTOR)).decode()
MOST_TEXTS = 2048


def embeddings(call: Call, model: str, usage: Usage) -> Json:
    vector = PACKED_VECTOR if call.text("encoding_format") == "base64" else VECTOR
    data = [{"object": "embedding", "index": index, "embedding": vector} for index in range(_texts(call, "input"))]
    tokens = {"prompt_tokens": usage.prompt, "total_tokens": usage.total}
    return {"object": "list", "model": model, "data": data, "usage": tokens}


def ranking(call: Call, model: str, usage: Usage) -> Json:
    results = [{"index": index, "relevance_score": 1 / (index + 1)} for index in range(_texts(call, "documents"))]
    return {"object": "list", "model": model, "results": results, "usage": {"total_tokens": usage.total}}


def _texts(call: Call, name: str) -> int:
    texts = call.fields.get(name)
    if not texts or not isinstance(texts, str | list):
        raise Refused(400, f"{name} is required")
    count = 1 if isinstance(texts, str) or isinstance(texts[0], int) else len(texts)  # numbers are one text's tokens
    if count > MOST_TEXTS:
        raise Refused(400, f"{name} holds more than {MOST_TEXTS} texts")
    return count
