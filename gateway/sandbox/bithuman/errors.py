"""bitHuman's error envelope."""

from gateway.sandbox.bithuman.files import FILE_HOST
from gateway.sandbox.core.calls import Missing
from gateway.sandbox.core.replies import Json, Refused

USUAL_CODES = {
    401: "UNAUTHORIZED",
    402: "INSUFFICIENT_BALANCE",
    403: "FORBIDDEN",
    404: "NOT_FOUND",
    409: "CONFLICT",
    410: "ENDPOINT_RETIRED",
    413: "FILE_TOO_LARGE",
    429: "RATE_LIMITED",
    502: "UPSTREAM_UNAVAILABLE",
    503: "SERVICE_UNAVAILABLE",
    504: "UPSTREAM_TIMEOUT",
}


def envelope(refusal: Refused) -> Json:
    usual = USUAL_CODES.get(refusal.status, "INTERNAL_ERROR" if refusal.status >= 500 else "VALIDATION_ERROR")
    code = "MISSING_PARAM" if isinstance(refusal, Missing) else refusal.code or usual
    error = {"code": code, "message": refusal.message, "httpStatus": refusal.status}
    if refusal.status == 402:
        error["topup_url"] = f"{FILE_HOST}/top-up"
    return {"error": error, "status": "error", "status_code": refusal.status}
