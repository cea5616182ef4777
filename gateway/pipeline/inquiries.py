"""`creditgate quote` asks the running gateway through the ledger, which is all that the two are sure to share."""

from typing import Any

import msgspec

from gateway.documents import encode_json, parse_json
from gateway.ledger.records import Inquiry, digest, new_id
from gateway.ledger.transaction import Transaction
from gateway.pipeline.quote import Question, answer_question, asking_caller, route_asked_about
from gateway.pipeline.services import Services
from gateway.policy.suggestions import suggestion
from gateway.refusal import KnownReply, OperatorError, Refusal

PATIENCE = 15
NO_BALANCE = "the balance is not checked; that takes a secret (CREDITGATE_SECRET)"


def ask(tx: Transaction, question: Question, team: str, secret: str, labels: str = "") -> str:
    id, asked = new_id(), msgspec.msgpack.encode(msgspec.structs.asdict(question) | {"body": bytes(question.body)})
    tx.put(
        Inquiry(
            id=id, question=asked, team=team, secret=secret and digest(secret), labels=labels, expires=tx.now + PATIENCE
        )
    )
    return id


def take_answer(tx: Transaction, id: str) -> dict[str, Any] | None:
    inquiry = tx.get(Inquiry, id)
    if inquiry is None or not inquiry.answer:
        return None
    tx.drop(inquiry)
    answer: dict[str, Any] = parse_json(inquiry.answer)
    if "error" in answer:
        raise OperatorError(answer["error"])
    return answer


async def answer_all(services: Services) -> None:
    ledger = services.context.ledger
    for inquiry in await ledger.read(Transaction.scan, Inquiry):
        if not inquiry.answer:
            try:
                answer = await _answer(services, inquiry)
            except Refusal as refusal:
                answer = {"error": refusal.message}
            except KnownReply as rejection:
                answer = {"error": f"the provider rejects the secret with status {rejection.status}"}
            await ledger.run(_put_answer, inquiry.id, encode_json(answer))


async def _answer(services: Services, inquiry: Inquiry) -> dict[str, Any]:
    policy, team, asked = services.context.policy, inquiry.team, msgspec.msgpack.decode(inquiry.question)
    if team and team not in policy.settings.teams:
        return {"error": f"the running gateway's policy has no team {team!r}{suggestion(team, policy.settings.teams)}"}
    question = Question(**asked | {"body": msgspec.Raw(asked["body"])})
    method, route = route_asked_about(policy, question, policy.first)
    upstream = route.upstream
    secret = upstream.secret or services.balances.secret_with(upstream, inquiry.secret)
    caller = asking_caller(policy, upstream, secret, team, inquiry.labels)
    answer = await answer_question(services, question, method, route, caller)
    note = f"{NO_BALANCE} that the gateway has seen" if upstream.abilities.balance and not secret else ""
    return answer | {"note": note}


def _put_answer(tx: Transaction, id: str, answer: bytes) -> None:
    if inquiry := tx.get(Inquiry, id):
        inquiry.question, inquiry.answer = b"", answer
        tx.put(inquiry)
