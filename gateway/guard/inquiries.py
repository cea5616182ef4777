"""`creditgate quote` asks the running gateway through the ledger, which is all that the two are sure to share."""

from typing import Any

import msgspec

from gateway.guard import statements
from gateway.guard.call import Answer
from gateway.guard.guard import Guard
from gateway.guard.statements import Question
from gateway.ledger.book import Book
from gateway.ledger.records import Inquiry, digest, new_id
from gateway.policy.values import suggestion
from gateway.providers.api import parse_json
from gateway.refusal import Refusal

PATIENCE = 15
NO_BALANCE = "the balance is not checked; that takes a secret (CREDITGATE_SECRET)"


def ask(book: Book, question: Question, team: str, secret: str) -> str:
    id, asked = new_id(), msgspec.msgpack.encode(msgspec.structs.asdict(question) | {"body": bytes(question.body)})
    book.put(Inquiry(id=id, question=asked, team=team, secret=secret and digest(secret), expires=book.now + PATIENCE))
    return id


def take_answer(book: Book, id: str) -> dict[str, Any] | None:
    inquiry = book.get(Inquiry, id)
    if inquiry is None or not inquiry.answer:
        return None
    book.drop(inquiry)
    answer: dict[str, Any] = parse_json(inquiry.answer)
    if "error" in answer:
        raise ValueError(answer["error"])
    return answer


async def answer_all(guard: Guard) -> None:
    ledger = guard.context.ledger
    for inquiry in await ledger.read(Book.scan, Inquiry):
        if not inquiry.answer:
            try:
                answer = await _answer(guard, inquiry)
            except Refusal as refusal:
                answer = {"error": refusal.message}
            except Answer as rejection:
                answer = {"error": f"the provider rejects the secret with status {rejection.reply.status}"}
            await ledger.run(_put_answer, inquiry.id, msgspec.json.Encoder(decimal_format="number").encode(answer))


async def _answer(guard: Guard, inquiry: Inquiry) -> dict[str, Any]:
    rules, team, asked = guard.context.rules, inquiry.team, msgspec.msgpack.decode(inquiry.question)
    if team and team not in rules.policy.teams:
        return {"error": f"the running gateway's policy has no team {team!r}{suggestion(team, rules.policy.teams)}"}
    call = statements.imagine(guard, Question(**asked | {"body": msgspec.Raw(asked["body"])}), rules.first)
    site = call.place.site
    call.team, call.keyed = team, site.wants_keys
    call.secret = site.secret or guard.balances.secret_with(site, inquiry.secret)
    call.ignores_balance = site.adapter.has_balance and not call.secret
    note = f"{NO_BALANCE} that the gateway has seen" if call.ignores_balance else ""
    return await statements.quote(guard, call) | {"note": note}


def _put_answer(book: Book, id: str, answer: bytes) -> None:
    if inquiry := book.get(Inquiry, id):
        inquiry.question, inquiry.answer = b"", answer
        book.put(inquiry)
