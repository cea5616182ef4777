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
