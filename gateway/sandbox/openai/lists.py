"""OpenAI's way of paging a list."""

from collections.abc import Callable

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.store import Store, page_size


def listed(store: Store, call: Call, default: int = 20, most: int = 100, wanted: Callable[[Json], bool] = bool) -> Json:
    query, oldest_first = call.query, call.choice("order", "desc", "asc") == "asc"
    page = store.page(page_size(call, default, most), query.get("after"), query.get("before"), oldest_first, wanted)
    return {"object": "list"} | page.listing()


def deleted(store: Store, key: str, kind: str) -> Json:
    store.remove(key)
    return {"id": key, "object": kind, "deleted": True}
