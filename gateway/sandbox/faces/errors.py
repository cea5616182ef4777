"""The shapes of Faces's errors, both those with a status of their own and those that follow a 200."""

from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.faces.settings import FacesSettings
from gateway.sandbox.llm.chat import MESSAGES, RESPONSES
from gateway.sandbox.llm.streams import DONE, Event, data_event, named_event

NO_CREDIT = "Insufficient credits"
LATE_MESSAGE = "The call failed after its reply had begun"
ERROR_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    429: "rate_limit_error",
    503: "overloaded_error",
    504: "timeout_error",
}


class Detailed(Refused):
    """A refusal whose body holds more than a sentence."""

    def __init__(self, status: int, body: Json, retry_after: int | None = None) -> None:
        super().__init__(status, str(body["detail"]), retry_after=retry_after)
        self.body = body


def coded(status: int, error_code: str, message: str, **facts: object) -> Detailed:
    return Detailed(status, {"detail": {"message": message, "error_code": error_code, **facts}})


def late_error_body(path: str, settings: FacesSettings) -> Json:
    body = {"detail": LATE_MESSAGE, "error": _late_error(settings)}
    return {"type": "error"} | body if path == MESSAGES else body


def late_error_events(path: str, settings: FacesSettings) -> list[Event]:
    error = _late_error(settings)
    if path == MESSAGES:
        error.pop("code", None)
        return [named_event("error", error=error)]
    kind = error.pop("type")
    if path == RESPONSES:
        return [named_event("error", **error)]
    # An error with neither a code nor a status can be told only by its type.
    return [data_event({"error": error if len(error) > 1 else error | {"type": kind}}), DONE]


def _late_error(settings: FacesSettings) -> Json:
    status = settings.error_status
    kind = ERROR_TYPES.get(status, "api_error" if status >= 500 else "invalid_request_error")
    error: Json = {"message": LATE_MESSAGE, "type": kind}
    if settings.error_code:
        error["code"] = {"number": status, "text": str(status), "name": kind}[settings.error_code]
    return error | {"status": status} if settings.error_has_status else error
