import base64
from typing import NamedTuple

from tests.providers.support import KEY, policy

HEADERS = {"authorization": f"Bearer {KEY}", "x-goog-api-key": KEY, "anthropic-version": "2023-06-01"}


class Api(NamedTuple):
    """One format, with a model to call in it."""

    provider: str
    format: str
    model: str

    def request(self, text="Hello", *, limit=None, stream=False, parts=(), **more):
        """Its path and body."""
        body = {"model": self.model} | ({"stream": True} if stream else {})
        match self.format:
            case "chat":
                path, name = "/v1/chat/completions", "max_completion_tokens"
                body["messages"] = [{"role": "user", "content": [{"type": "text", "text": text}, *parts]}]
            case "responses":
                path, name = "/v1/responses", "max_output_tokens"
                body["input"] = [{"role": "user", "content": [{"type": "input_text", "text": text}, *parts]}]
            case "messages":
                path, name, limit = "/v1/messages", "max_tokens", 1000 if limit is None else limit
                body["messages"] = [{"role": "user", "content": [{"type": "text", "text": text}, *parts]}]
            case _:
                verb = "streamGenerateContent?alt=sse" if stream else "generateContent"
                config = more.pop("generationConfig", {}) | ({"maxOutputTokens": limit} if limit else {})
                body = {"contents": [{"role": "user", "parts": [{"text": text}, *parts]}]}
                return f"/v1beta/models/{self.model}:{verb}", body | (
                    {"generationConfig": config} if config else {}
                ) | more
        return path, body | ({} if limit is None else {name: limit}) | more

    async def call(self, gateway, *arguments, **options):
        path, body = self.request(*arguments, **options)
        return await gateway.client.post(path, json=body, headers=HEADERS)

    def image(self, size):
        data = base64.b64encode(bytes(size)).decode()
        return {
            "chat": {"type": "image_url", "image_url": {"url": f"data:image/jpeg;base64,{data}"}},
            "responses": {"type": "input_image", "image_url": f"data:image/jpeg;base64,{data}"},
            "messages": {"type": "image", "source": {"type": "base64", "media_type": "image/jpeg", "data": data}},
            "gemini": {"inlineData": {"mimeType": "image/jpeg", "data": data}},
        }[self.format]

    def using(self, model):
        return self._replace(model=model)


CHAT = Api("openai", "chat", "gpt-5")
RESPONSES = Api("openai", "responses", "gpt-5")
MESSAGES = Api("anthropic", "messages", "claude-sonnet-4-6")
GEMINI = Api("gemini", "gemini", "gemini-3.1-pro-preview")
APIS = CHAT, RESPONSES, MESSAGES, GEMINI


async def start(rig, api, settings="", limit=100, **sandbox):
    box = await rig.sandbox(api.provider, **{"balance": 10**8} | sandbox)
    gateway = await rig.gateway(policy(api.provider, settings, limit))
    gateway.client.headers.update(HEADERS)
    return box, gateway


def row(model, rates):
    return f"operations: {{chat: {{cost: {{by: model, prices: {{{model}: {{per_million_tokens: {{{rates}}}}}}}}}}}}}"


def by_format(api):
    return api.format
