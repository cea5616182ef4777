# OpenAI, from its SDK and docs of December 2026. Model prices come from genai-prices.
base_url: https://api.openai.com
base_url_variables: OPENAI_BASE_URL/v1
credential: "Authorization: Bearer"
unit: USD
unlisted: refuse
tokens: {ask_for_usage: true, wait: 30s}
jobs: {check_every: 5s}
out_of_money:
  - {status: 429, field: error.type, equals: insufficient_quota}
  - status: 429
    field: error.code
    equals:
      - insufficient_quota
      - credit_balance_exhausted
      - organization_spend_limit_exceeded
      - project_spend_limit_exceeded
      - api_key_spend_limit_exceeded
      - organization_usage_limit_exceeded

operations:
  chat: {route: [POST /v1/chat/completions, POST /v1/responses], cost: {by: model, unknown: refuse}}
  embeddings: {route: POST /v1/embeddings, cost: {by: model, unknown: refuse}}
  audio.speech: {route: POST /v1/audio/speech, cost: {by: model, unknown: refuse}}
  audio.transcribe:
    route: [POST /v1/audio/transcriptions, POST /v1/audio/translations]
    cost: {by: model, unknown: refuse}

  # Parts of a chat that no request bounds.
  tools.uncapped: {needs_price: true} # its cost is held, and the call settles at its usage
  tools.unmetered: {needs_price: true} # no reply shows its fee, so its cost is charged on top

  # Billed by quantities that a request does not bound.
  batch.create: {route: POST /v1/batches, needs_price: true}
  completions: {route: POST /v1/completions, needs_price: true}
  container.create: {route: POST /v1/containers, needs_price: true}
  fine_tuning: {route: POST /v1/fine_tuning/**, needs_price: true}
  image.generate: {route: POST /v1/images/**, needs_price: true}
  realtime: {route: [/v1/realtime/**, /v1/live/**], needs_price: true}
  response.compact: {route: POST /v1/responses/compact, needs_price: true}
  vector_store.write: {route: POST /v1/vector_stores/**, needs_price: true}
  video.generate: {route: POST /v1/videos/**, needs_price: true}

  # Free.
  tokens.count: {route: POST /v1/responses/input_tokens}
  model.list: {route: GET /v1/models/**}
  response.get: {route: "GET /v1/responses/{id}"}
  response.cancel: {route: "POST /v1/responses/{id}/cancel"}
  response.delete: {route: "DELETE /v1/responses/{id}"}
  batch.cancel: {route: "POST /v1/batches/{id}/cancel"}
  conversation.write: {route: [POST /v1/conversations/**, DELETE /v1/conversations/**]}
  file.write: {route: [POST /v1/files, "DELETE /v1/files/{id}", POST /v1/uploads/**]}
  moderation: {route: POST /v1/moderations}

  # Denied to gateway keys.
  admin.organization: {route: [/v1/organization/**, /v1/projects/**], deny: true} # makes API keys
  admin.keys: # each makes a key that works without the gateway
    route:
      - /v1/realtime/client_secrets
      - /v1/realtime/sessions
      - /v1/realtime/transcription_sessions
      - /v1/realtime/translations/client_secrets
      - /v1/chatkit/sessions/**
    deny: true

# What `isolate` keeps apart.
callers_data: [metadata, attributes, tools.parameters, tools.function.parameters]
resources:
  response:
    create: {route: [POST /v1/responses, POST /v1/responses/compact], id: [id, response.id]}
    routes: ["GET /v1/responses/{id}/input_items", "/v1/responses/{id}/**"]
    fields: ["**.previous_response_id", "**.comparison_response_id"]
    keep_for: 60d # OpenAI keeps one for 30 days
  item: # a request may repeat items whose ids its client made up
    create:
      - {route: POST /v1/responses, id: [output.*.id, item.id]}
      - route:
          - POST /v1/conversations/{conversation}/items
          - GET /v1/conversations/{conversation}/items
          - GET /v1/responses/{response}/input_items
        id: data.*.id
    fields: [{name: input.id, unowned: allow}, {name: items.id, unowned: allow}]
    keep_for: 60d
  conversation:
    create: {route: POST /v1/conversations, id: id}
    routes: ["GET /v1/conversations/{id}/**", "/v1/conversations/{id}/**"]
    fields: [conversation, conversation.id, conversation_id]
  file:
    create:
      - {route: [POST /v1/files, "POST /v1/uploads/{upload}/complete"], id: [id, file.id]}
      - {route: "GET /v1/batches/{batch}", id: [output_file_id, error_file_id]}
      - {route: GET /v1/batches, id: [data.*.output_file_id, data.*.error_file_id]}
      - {route: "GET /v1/fine_tuning/jobs/{job}", id: result_files.*}
    routes: ["GET /v1/files/{id}", "GET /v1/files/{id}/content", "/v1/files/{id}/**"]
    fields: ["**.file_id", "**.file_ids", input_file_id, training_file, validation_file]
    only: ^file[-_]
    list: {route: GET /v1/files, default_limit: 10000, max_limit: 10000, <<: &paging {items: data, limit: limit, after: after, more: has_more, first: first_id, last: last_id}}
  upload:
    create: {route: POST /v1/uploads, id: id}
    routes: /v1/uploads/{id}/**
    keep_for: 1d
  batch:
    create: {route: POST /v1/batches, id: id}
    routes: ["GET /v1/batches/{id}", "/v1/batches/{id}/**"]
    list: {route: GET /v1/batches, <<: *paging}
  vector_store:
    create: {route: POST /v1/vector_stores, id: id}
    routes: ["GET /v1/vector_stores/{id}/**", "/v1/vector_stores/{id}/**"]
    fields: "**.vector_store_ids"
    list: {route: GET /v1/vector_stores, before: before, <<: *paging}
  container:
    create:
      - {route: POST /v1/containers, id: id}
      - {route: POST /v1/responses, id: [output.*.container_id, item.container_id]}
    routes: ["GET /v1/containers/{id}/**", "/v1/containers/{id}/**"]
    fields: ["**.container", "**.container_id"]
    only: ^cntr_
    list: {route: GET /v1/containers, <<: *paging}
  video:
    create: {route: POST /v1/videos/**, id: id}
    routes: ["GET /v1/videos/{id}/**", "/v1/videos/{id}/**"]
    fields: ["**.video_id", video, video.id]
    only: ^video_
    list: {route: GET /v1/videos, <<: *paging}
  fine_tuning_job:
    create: {route: POST /v1/fine_tuning/jobs, id: id}
    routes: ["GET /v1/fine_tuning/jobs/{id}/**", "/v1/fine_tuning/jobs/{id}/**"]
    list: {route: GET /v1/fine_tuning/jobs, <<: *paging}
  model:
    create: {route: "GET /v1/fine_tuning/jobs/{job}", id: fine_tuned_model}
    routes: ["/v1/models/{id}", "/v1/fine_tuning/checkpoints/{id}/**"]
    fields: model
    only: "^ft:"
    list: {route: GET /v1/models, items: data}
  # These are made in OpenAI's console, so a team has one only once it is assigned.
  prompt: {fields: prompt.id}
  skill: {fields: "**.skill_id", only: ^skill_}
