"""All that the account stores, and the look-up of the ids in a request."""

from gateway.sandbox.core.account import Account
from gateway.sandbox.core.replies import Json
from gateway.sandbox.core.routing import Routes
from gateway.sandbox.metered.references import checking, ids_named
from gateway.sandbox.openai.batches import Batches
from gateway.sandbox.openai.conversations import Conversations, conversation_id
from gateway.sandbox.openai.files import Files
from gateway.sandbox.openai.items import Items, is_reference
from gateway.sandbox.openai.settings import OpenAiSettings
from gateway.sandbox.openai.vector_stores import VectorStores


class Storage:
    def __init__(self, account: Account, settings: OpenAiSettings) -> None:
        self._settings = settings
        self._files = Files(account)
        self._batches = Batches(account, settings, self._files)
        self._vector_stores = VectorStores(account, self._files.store)
        self.items = Items(account)
        self.conversations = Conversations(account, self.items)

    def routes(self) -> Routes:
        talk = {line: checking(self._settings, self.check, each) for line, each in self.conversations.routes().items()}
        return {**self._files.routes(), **self._batches.routes(), **self._vector_stores.routes(), **talk}

    def check(self, fields: Json) -> None:
        for key in ids_named(fields, "file_id", "file_ids"):
            self._files.store.find(key)
        for key in ids_named(fields, "vector_store_ids"):
            self._vector_stores.store.find(key)
        if key := conversation_id(fields):
            self.conversations.store.find(key)
        items = fields.get("input") or fields.get("items")
        for item in items if isinstance(items, list) else ():
            if isinstance(item, dict) and is_reference(item):
                self.items.store.find(str(item.get("id")))
