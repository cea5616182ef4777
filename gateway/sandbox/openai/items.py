"""The items of responses and conversations, which a later request can refer to by id."""

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.store import Store, Thing


class Items:
    def __init__(self, account: Account) -> None:
        self._account = account
        self.store = Store("item")

    def read(self, given: object) -> list[Json]:
        """Spell out a request's items. A known reference becomes the item that it names."""
        items = [{"role": "user", "content": given}] if isinstance(given, str) else given
        return [self._whole(item) for item in items if isinstance(item, dict)] if isinstance(items, list) else []

    def keep(self, items: list[Json], conversation: Thing | None) -> None:
        for item in items:
            if conversation:
                conversation.parts.add(item["id"], item)
            if not (is_reference(item) or self.store.get(item["id"])):
                self.store.add(item["id"], item)

    def _whole(self, item: Json) -> Json:
        if is_reference(item):
            known = self.store.get(str(item.get("id")))
            return known.shown if known else {"type": "item_reference", "id": str(item.get("id"))}
        if isinstance(text := item.get("content"), str):
            said: Json = {"type": "output_text", "annotations": []} if item.get("role") == "assistant" else {}
            item = item | {"content": [{"type": "input_text", "text": text} | said]}
        key = str(item.get("id") or self._account.new_id("msg_"))
        return {"type": "message", "status": "completed"} | item | {"id": key}


def is_reference(item: Json) -> bool:
    """A reference may omit its type."""
    return item.get("type") == "item_reference" or (item.get("type") is None and "id" in item and "role" not in item)
