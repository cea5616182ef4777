"""A stand-in for the Gemini API, counted in USD."""

from functools import partial

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.routing import Routes, reached
from gateway.sandbox.gemini.caches import Caches
from gateway.sandbox.gemini.files import Files, is_chunk
from gateway.sandbox.gemini.generation import Generation
from gateway.sandbox.gemini.models import MODELS
from gateway.sandbox.gemini.settings import GeminiSettings
from gateway.sandbox.metered.app import MeteredSandbox
from gateway.sandbox.metered.references import checking

VERSIONS = ("v1", "v1beta", "v1alpha")
RECORDED_ONLY = ("batches", "cachedContents", "files", "tunedModels", "auth_tokens")
RECORDED_METHODS = ("batchGenerateContent", "asyncBatchEmbedContent", "predict", "predictLongRunning")
STATUSES = {
    401: "UNAUTHENTICATED",
    402: "RESOURCE_EXHAUSTED",
    403: "PERMISSION_DENIED",
    404: "NOT_FOUND",
    409: "ALREADY_EXISTS",
    429: "RESOURCE_EXHAUSTED",
    503: "UNAVAILABLE",
    504: "DEADLINE_EXCEEDED",
}
NO_MONEY = {
    "prepaid": (402, "The prepaid credit is spent"),
    "prepaid_429": (429, "The prepaid credit is spent"),
    "spending_cap": (429, "The project has passed its monthly spending cap"),
}


class Gemini(MeteredSandbox):
    settings_type = GeminiSettings
    settings: GeminiSettings
    tells_retry_after = False
    models = MODELS
    tiers = ("standard", "flex", "priority")

    def open(self) -> Routes:
        files = Files(self.account)
        caches = Caches(self.meter, files)
        checked = partial(checking, self.settings, caches.check)
        methods = {name: checked(each) for name, each in Generation(self.meter, self.settings).methods().items()}
        methods |= dict.fromkeys(RECORDED_METHODS, reached)
        routes: Routes = {
            **{f"POST /models/{{model}}:{name}": handler for name, handler in methods.items()},
            "GET /models": lambda _: {"models": [*map(self._describe, self.meter.models)]},
            "GET /models/{model}": lambda call: self._describe(call.params["model"]),
            **files.routes(),
            **{line: checked(each) for line, each in caches.routes().items()},
            **{f"* /{name}{{rest:path}}": reached for name in RECORDED_ONLY},
        }
        versioned = {line.replace(" /", f" /{version}/"): routes[line] for version in VERSIONS for line in routes}
        versioned["POST /upload/{version}/files"] = files.upload
        return versioned | {"* /upload/{rest:path}": reached, "* /ws/{rest:path}": reached}

    def authenticate(self, call: Call) -> None:
        if not is_chunk(call) and not self.settings.accepts(call.header("x-goog-api-key") or call.query.get("key", "")):
            raise Refused(401, "The API key is missing or not valid")

    def no_money(self) -> Refused:
        return Refused(*NO_MONEY[self.settings.out_of_money])

    def error_body(self, refusal: Refused, call: Call) -> Json:
        status = STATUSES.get(refusal.status, "INTERNAL" if refusal.status >= 500 else "INVALID_ARGUMENT")
        return {"error": {"code": refusal.status, "message": refusal.message, "status": status}}

    def _describe(self, name: str) -> Json:
        model = self.meter.find(name, kind=None)
        return {"name": f"models/{name}", "inputTokenLimit": model.context, "outputTokenLimit": model.max_output}
