"""What each provider stores, and where a request can name it, going by the providers' documents and SDKs.

`$name` stands for the id of the thing that was made under that name.
"""

from itertools import product
from typing import NamedTuple

from tests.providers.support import MESSAGES


class Ask(NamedTuple):
    line: str
    json: dict | None = None
    form: dict | None = None  # sent as multipart, beside a file
    text: str | None = None
    headers: dict | None = None


class Things(NamedTuple):
    made: dict[str, tuple[Ask, str]]  # the call, and the dotted path or the header that has the id
    uses: list[Ask]  # ids in queries and bodies, and in paths that only a wildcard covers
    model: str = "small"
    no_id: str = "/models/"  # matches the paths in which none of these ids names anything
    sandbox: dict | None = None
    operations: dict | None = None  # routes that the stand-in serves and the profile does not list


def each(paths, *bodies):
    return [Ask(f"POST {path}", body) for path in paths.split() for body in bodies]


def lines(text):
    return [Ask(line.strip()) for line in text.split(",")]


def said(*parts):
    return [{"role": "user", "content": list(parts)}]


def agenthuman():
    start, upload = "POST /v1/sessions", "POST /v1/avatars/upload-face"
    made = {
        "session": (Ask(start, {}), "session.session_id"),
        "avatar": (Ask(upload, {"image_url": "https://images.invalid/a.png"}), "avatar_id"),
        "inline_avatar": (Ask(start, {"avatar": "data:image/png;base64,AAAA"}), "session.avatar_id"),
    }
    uses = each("/v1/sessions", {"avatar": "$avatar"}, {"avatar": "$inline_avatar"})
    return Things(made, uses, sandbox={"takes_put": True, "concurrency": 100})


def anthropic():
    chat = {"model": "claude-haiku-4-5", "max_tokens": 20, "messages": MESSAGES}

    def batch(params):
        return Ask("POST /v1/messages/batches", {"requests": [{"custom_id": "1", "params": params}]})

    made = {
        "file": (Ask("POST /v1/files", form={}), "id"),
        "batch": (batch(chat), "id"),
        "message": (Ask("POST /v1/messages", chat | {"diagnostics": {"previous_message_id": None}}), "id"),
    }
    document = {"type": "document", "source": {"type": "file", "file_id": "$file"}}
    parts = [
        document,
        document | {"type": "image"},
        {"type": "container_upload", "file_id": "$file"},
        {"type": "tool_result", "tool_use_id": "t", "content": [document]},
        {"type": "document", "source": {"type": "content", "content": [document | {"type": "image"}]}},
    ]
    bodies = [chat | {"messages": said(part)} for part in parts]
    bodies += [chat | {name: {"previous_message_id": "$message"}} for name in ("thread", "diagnostics")]
    uses = [*each("/v1/messages /v1/messages/count_tokens", *bodies), *map(batch, bodies)]
    uses += lines("""GET /v1/files?ids[]=$file, GET /v1/files?ids=$file,
        GET /v1/messages/batches?after_id=$batch, GET /v1/messages/batches?before_id=$batch""")
    return Things(made, uses, chat["model"], "/models/|/files/(?!file_)", {"batch_seconds": 0})


def apertis():
    paths = {"video": "/v1/videos", "task": "/v1/video/create", "remix": "/v1/videos/$video/remix"}
    made = {name: (Ask(f"POST {path}", {}), "id") for name, path in paths.items()}
    chat = {"model": "small", "input": "Hello"}
    made["response"] = Ask("POST /v1/responses", chat), "id"
    uses = lines("GET /v1/video/query?id=$task, GET /v1/video/query?id=$video, GET /v1/videos/$remix")
    uses += each("/v1/responses", chat | {"previous_response_id": "$response"})
    return Things(made, uses + each("/sora/v1/characters", {"from_task": "$task"}))


def bithuman():
    model, room = {"model": "essence-1"}, {"livekit_url": "wss://livekit.invalid", "room_name": "room"}
    cloud = {"mode": "gpu", "agent_id": "$agent", "livekit_token": "t"} | room
    offer = Ask("POST /v1/realtime/connect", text="v=0", headers={"content-type": "application/sdp"})
    made = {
        "agent": (Ask("POST /v1/agent/generate", model), "agent_id"),
        "video": (Ask("POST /v1/video/generate", model | {"agent_code": "$agent"}), "job_id"),
        "session": (Ask("POST /v1/runtime-tokens/request", cloud), "session_id"),
        "call": (offer, "x-bithuman-call"),
    }
    by_id, by_code = model | {"agent_id": "$agent"}, model | {"agent_code": "$agent"}
    uses = [
        *each("/v1/agent/generate /v1/dynamics/generate /v1/embed-tokens/request", by_id | {"fingerprint": "f"}),
        *each("/v1/video/generate", by_code),
        Ask("POST /v1/video/generate", form=by_code),
        *each("/v1/runtime-tokens/request", cloud, by_code),
        *each("/v1/runtime-tokens/mint", by_code | room | {"scope": "livekit-cloud"}),
        *each("/v1/meter/beats", by_code | {"session_id": "mine", "served_s": 1}),
        *each("/v1/realtime/connect", {"action": "hangup", "call": "$call"}),
    ]
    return Things(made, uses, no_id="/studio/")


def faces():
    chat = {"model": "small", "messages": MESSAGES, "input": "Hello", "max_tokens": 20}
    paths = {"state": "states", "conversation": "conversations", "session": "sessions", "fidelity": "fidelity"}
    paths |= {"document": "compile/documents", "thread": "compile/threads"}
    made = {"face": (Ask("POST /v1/faces", {"alias": "face-of-$team"}), "alias")}
    made["face_id"] = Ask("POST /v1/faces", {"alias": "second-of-$team"}), "id"
    made |= {name: (Ask(f"POST /v1/{path}", {}), "id") for name, path in paths.items()}
    speakers = ("$face", "$face@small", "@$face:maestro-1/small", "(@$face | @$face):maestro-1/small")
    bodies = [{"conversation": "$state"}, {"conversation": {"id": "$state"}}, *({"model": each} for each in speakers)]
    choice = {"model": "maestro-1", "state": "Hello"}
    uses = [
        *each("/v1/chat/completions /v1/messages /v1/responses", *(chat | body for body in bodies)),
        *each("/v1/systemone /v1/decisions", chat | {"state_id": "$state"}, chat | {"model": speakers[2]}),
        *each("/v1/choices /v1/causes", choice | {"state_id": "$state"}, choice | {"view": "$face"}),
        *each("/v1/choices", choice | {"model": "@$face:maestro-1/choices"}),
        *each("/v1/states", {"model": speakers[2]}),
        *each("/v1/compile/documents /v1/compile/threads /v1/faces", {"alias": "$face"}),
    ]
    return Things(made, uses, operations={"fidelity.start": {"route": "POST /v1/fidelity"}})


def gemini():
    model, chat = "gemini-2.5-flash", {"contents": [{"parts": [{"text": "Hello"}]}]}
    cache = {"model": f"models/{model}"}
    start = Ask("POST /upload/v1beta/files", {}, headers={"x-goog-upload-command": "start"})
    last = {"x-goog-upload-command": "upload, finalize", "x-goog-upload-offset": "0"}
    made = {
        "address": (start, "x-goog-upload-url"),
        "file": (Ask("POST $address", text="Hello", headers=last), "file.name"),
        "cache": (Ask("POST /v1beta/cachedContents", cache | chat), "name"),
    }
    uri = "https://generativelanguage.googleapis.com/v1beta/files/$file"
    camel, snake = {"fileData": {"fileUri": uri}}, {"file_data": {"file_uri": "files/$file"}}
    answer = {"functionResponse": {"name": "f", "response": {}, "parts": [camel]}}
    files = [{"contents": [{"parts": [part]}]} for part in (camel, snake, answer)]
    files += [chat | {name: {"parts": [camel]}} for name in ("systemInstruction", "system_instruction")]
    bodies = files + [chat | {name: "cachedContents/$cache"} for name in ("cachedContent", "cached_content")]
    at = f"/v1beta/models/{model}"
    inline = [{"batch": {"inputConfig": {"requests": {"requests": [{"request": body}]}}}} for body in bodies]
    spellings = product(("inputConfig", "input_config"), ("fileName", "file_name"))
    stored = [{"batch": {config: {name: "files/$file"}}} for config, name in spellings]
    embed, embedder = {"content": {"parts": [camel]}}, "/v1beta/models/gemini-embedding-001"
    uses = [
        *each(f"{at}:generateContent {at}:streamGenerateContent {at}:countTokens", *bodies),
        *each(f"{at}:countTokens", *(chat | {"generateContentRequest": body} for body in bodies)),
        *each("/v1beta/cachedContents", *(cache | body for body in files)),
        *each(f"{at}:batchGenerateContent", *inline, *stored),
        *each(f"{embedder}:asyncBatchEmbedContent", *stored),
        *each(f"{embedder}:embedContent", embed),
        *each(f"{embedder}:batchEmbedContents", {"requests": [embed]}),
        start._replace(json={"file": {"name": "files/$file"}}),
        Ask("GET /v1beta/files/$file:download"),
    ]
    return Things(made, uses, model, "/models/|/ws/")


def openai():
    chat = {"model": "gpt-4o", "input": "Hello", "max_output_tokens": 20, "max_tool_calls": 1}
    batch = {"input_file_id": "$file", "endpoint": "/v1/responses", "completion_window": "24h"}
    made = {
        "file": (Ask("POST /v1/files", form={"purpose": "batch"}), "id"),
        "batch": (Ask("POST /v1/batches", batch), "id"),
        "store": (Ask("POST /v1/vector_stores", {"file_ids": ["$file"]}), "id"),
        "conversation": (Ask("POST /v1/conversations", {}), "id"),
        "item": (Ask("POST /v1/conversations/$conversation/items", {"items": MESSAGES}), "first_id"),
        "response": (Ask("POST /v1/responses", chat), "id"),
        "answer": (Ask("POST /v1/responses", chat), "output.0.id"),
        "question": (Ask("GET /v1/responses/$response/input_items"), "first_id"),
        "background": (Ask("POST /v1/responses", chat | {"background": True}), "id"),
        "output": (Ask("GET /v1/batches/$batch"), "output_file_id"),
    }
    file, files = {"type": "input_file", "file_id": "$file"}, {"file_ids": ["$file"]}
    items = [
        *said(file),
        *said(file | {"type": "input_image", "file_id": "$output"}),
        {"type": "function_call_output", "call_id": "c", "output": [file]},
        {"type": "computer_call_output", "call_id": "c", "output": file | {"type": "computer_screenshot"}},
        *({"type": "item_reference", "id": name} for name in ("$item", "$answer", "$question")),
        {"id": "$answer"},
        {"type": "reasoning", "id": "$answer", "summary": []},
    ]
    tools = [
        {"type": "file_search", "vector_store_ids": ["$store"]},
        {"type": "code_interpreter", "container": {"type": "auto"} | files},
        {"type": "shell", "environment": {"type": "container_auto"} | files},
        {"type": "image_generation", "input_image_mask": {"file_id": "$file"}},
    ]
    bodies = [
        *({"input": [item]} for item in items),
        *({"tools": [tool]} for tool in tools),
        *({"conversation": named} for named in ("$conversation", {"id": "$conversation"})),
        {"previous_response_id": "$response"},
        {"prompt": {"variables": {"report": file}}},
        {"prompt_cache_options": {"comparison_response_id": "$response"}},
    ]
    attached = {"model": "gpt-4o", "messages": said({"type": "file", "file": {"file_id": "$file"}})}
    uses = [
        *each("/v1/responses /v1/responses/input_tokens", *(chat | body for body in bodies)),
        *each("/v1/responses/compact", chat | {"input": items[:1]}, chat | {"previous_response_id": "$response"}),
        *each("/v1/conversations /v1/conversations/$own_conversation/items", *({"items": [item]} for item in items)),
        *each("/v1/chat/completions", attached),
        *each("/v1/batches", batch),
        *each("/v1/vector_stores /v1/containers /v1/vector_stores/$own_store/file_batches", files),
        *each("/v1/vector_stores/$own_store/file_batches", {"files": [{"file_id": "$file"}]}),
        *each("/v1/vector_stores/$own_store/files", {"file_id": "$file"}),
        *each("/v1/vector_stores/$store/search", {"query": "Hello"}),
        *each("/v1/fine_tuning/jobs", {"training_file": "$file"}, {"validation_file": "$file"}),
        *each("/v1/images/edits", {"images": [{"file_id": "$file"}]}, {"mask": {"file_id": "$file"}}),
        *each("/v1/videos", {"input_reference": {"file_id": "$file"}}),
        Ask("POST /v1/videos", form={"input_reference[file_id]": "$file"}),
        *lines("""GET /v1/files?after=$file, GET /v1/batches?after=$batch, GET /v1/vector_stores?after=$store,
            GET /v1/vector_stores?before=$store, GET /v1/files/$output/content"""),
    ]
    no_id = "/(models|live|realtime|images|fine_tuning|containers|videos)/|/v1/files/(?!file-)"
    deleting = {"vector_store.delete": {"route": "DELETE /v1/vector_stores/**"}}
    return Things(made, uses, chat["model"], no_id, {"batch_seconds": 0}, deleting)


THINGS = {each.__name__: each() for each in (agenthuman, anthropic, apertis, bithuman, faces, gemini, openai)}
