"""Conversations and their items."""

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.core.store import Page, Store, Thing
from gateway.sandbox.metered.fields import require, section, sections
from gateway.sandbox.openai.items import Items
from gateway.sandbox.openai.lists import deleted, listed

PATH = "/v1/conversations"


class Conversations:
    def __init__(self, account: Account, items: Items) -> None:
        self._account = account
        self._items = items
        self.store = Store("conversation")

    def routes(self) -> Routes:
        return {
            f"POST {PATH}": self._create,
            f"GET {PATH}/{{id}}": self.store.read,
            f"POST {PATH}/{{id}}": self._update,
            f"DELETE {PATH}/{{id}}": lambda call: deleted(self.store, call.params["id"], "conversation.deleted"),
            f"POST {PATH}/{{id}}/items": self._add_items,
            f"GET {PATH}/{{id}}/items": lambda call: listed(self._find(call).parts, call),
            f"GET {PATH}/{{id}}/items/{{item}}": lambda call: self._find(call).parts.find(call.params["item"]).shown,
            f"DELETE {PATH}/{{id}}/items/{{item}}": self._delete_item,
        }

    def _find(self, call: Call) -> Thing:
        return self.store.find(call.params["id"])

    def _create(self, call: Call) -> Json:
        key, items = self._account.new_id("conv_"), self._items.read(sections(call.fields, "items"))
        shown = {"id": key, "object": "conversation", "created_at": int(self._account.now)}
        conversation = self.store.add(key, shown | {"metadata": section(call.fields, "metadata")})
        self._items.keep(items, conversation)
        return conversation.shown

    def _update(self, call: Call) -> Json:
        shown = self.store.read(call)
        shown["metadata"] = section(call.fields, "metadata")
        return shown

    def _add_items(self, call: Call) -> Json:
        require(call.fields, "items")
        items = self._items.read(sections(call.fields, "items"))
        self._items.keep(items, self._find(call))
        return {"object": "list"} | Page(items, items[0]["id"], items[-1]["id"], has_more=False).listing()

    def _delete_item(self, call: Call) -> Json:
        self._find(call).parts.remove(call.params["item"])
        self._items.store.discard(call.params["item"])
        return self.store.read(call)


def conversation_id(fields: Json) -> str:
    """A request names its conversation with a string or with an object."""
    given = fields.get("conversation")
    return str((given.get("id") if isinstance(given, dict) else given) or "")
