"""Gemini's way of paging a list."""

from base64 import urlsafe_b64decode, urlsafe_b64encode

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json, Refused
from gateway.sandbox.core.store import Store, page_size
from gateway.sandbox.metered.fields import LARGEST

USUAL_PAGE, LONGEST_PAGE = 10, 100


def listed(store: Store, call: Call, name: str) -> Json:
    """A page size that is too large is lowered, and empty fields are left out."""
    try:
        after = urlsafe_b64decode(call.query.get("pageToken", "")).decode()
    except ValueError:
        raise Refused(400, "pageToken is not valid") from None
    page = store.page(min(page_size(call, USUAL_PAGE, LARGEST, "pageSize"), LONGEST_PAGE), after)
    token = {"nextPageToken": urlsafe_b64encode(str(page.last_id).encode()).decode()} if page.has_more else {}
    return {name: page.rows, **token} if page.rows else {}
