"""Requests for the OpenAI, Anthropic and Gemini stand-ins. The prompt is 40 bytes, which is usually ten tokens."""

import json

TEXT = "x" * 40


def said(content=TEXT):
    return [{"role": "user", "content": content}]


def chat(client, **fields):
    return client.post("/v1/chat/completions", json={"model": "gpt-5", "messages": said()} | fields)


def respond(client, **fields):
    return client.post("/v1/responses", json={"model": "gpt-5", "input": TEXT} | fields)


def message(client, **fields):
    return client.post(
        "/v1/messages", json={"model": "claude-sonnet-4-6", "messages": said(), "max_tokens": 100} | fields
    )


def generate(client, model="gemini-3.1-pro-preview", method="generateContent", **fields):
    return client.post(f"/v1beta/models/{model}:{method}", json={"contents": [{"parts": [{"text": TEXT}]}]} | fields)


def events(reply):
    return [json.loads(line[6:]) for line in reply.text.splitlines() if line.startswith("data: {")]


def used(box):
    return box.charges[-1].usage.model_dump(exclude_defaults=True)
