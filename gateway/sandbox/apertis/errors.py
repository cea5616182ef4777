"""The shapes of Apertis's errors."""

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.llm.chat import MESSAGES

NO_CODE = ""
EMPTY_ERROR = {"message": "", "type": "", "param": "", "code": None}
MODEL_CODES = ("model_not_found", "model_not_allowed")
# By status: the error's type and its usual code.
ERRORS = {
    401: ("authentication_error", "invalid_api_key"),
    402: ("billing_error", "insufficient_balance"),
    403: ("api_error", "forbidden"),
    404: ("invalid_request_error", "not_found"),
    408: ("timeout", "request_timeout"),
    429: ("rate_limit_error", "rate_limit_exceeded"),
    502: ("server_error", "upstream_error"),
    503: ("server_error", "service_unavailable"),
}


def envelope(refusal: Refused, call: Call) -> Json:
    otherwise = (
        ("server_error", "internal_error") if refusal.status >= 500 else ("invalid_request_error", "invalid_request")
    )
    kind, usual_code = ERRORS.get(refusal.status, otherwise)
    error = {"type": kind, "message": refusal.message}
    if refusal.code in MODEL_CODES:
        if call.record.path == MESSAGES:
            return {"type": "error", "error": error}
        error["param"] = "model"
    return {"error": error if refusal.code == NO_CODE else error | {"code": refusal.code or usual_code}}
