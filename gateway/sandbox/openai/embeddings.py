"""Embeddings, of texts or of lists of token ids."""

from gateway.sandbox.core.calls import Call
from gateway.sandbox.core.replies import Json
from gateway.sandbox.llm.search import MOST_TEXTS, PACKED_VECTOR, VECTOR
from gateway.sandbox.metered.demand import Demand
from gateway.sandbox.metered.fields import BadField, require
from gateway.sandbox.metered.meter import Meter
from gateway.sandbox.metered.prompt import Prompt

LONGEST_INPUT = 8192


def embed(meter: Meter, call: Call) -> Json:
    name = call.required("model")
    prompt, inputs = Prompt(meter.find(name, "embedding")), _inputs(call.fields)
    for each in inputs:
        one = Prompt(prompt.model)
        if isinstance(each, str):
            one.add_text(each)
        elif isinstance(each, list):
            one.add(len(each), len(each))
        if not 0 < one.usual <= LONGEST_INPUT:
            raise BadField("input", f"must hold texts or lists of ids, each of 1 to {LONGEST_INPUT} tokens")
        prompt.add(one.usual, min(one.worst, LONGEST_INPUT))
    vector = PACKED_VECTOR if call.text("encoding_format") == "base64" else VECTOR
    answer = meter.serve(call, Demand(name, prompt))
    data = [{"object": "embedding", "index": index, "embedding": vector} for index in range(len(inputs))]
    usage = {"prompt_tokens": answer.usage.all_input, "total_tokens": answer.usage.all_input}
    return {"object": "list", "model": name, "data": data} | ({} if answer.script.omit_usage else {"usage": usage})


def _inputs(fields: Json) -> list[object]:
    require(fields, "input")
    given = fields["input"]
    inputs: list[object] = given if isinstance(given, list) and not isinstance(given[0], int) else [given]
    if len(inputs) > MOST_TEXTS:
        raise BadField("input", f"must hold at most {MOST_TEXTS} items")
    return inputs
