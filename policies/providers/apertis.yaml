# Apertis, from its published docs of December 2026. Model prices come from its live table.
base_url: https://api.apertis.ai
base_url_variables: APERTIS_BASE_URL/v1
credential: ["Authorization: Bearer", x-api-key]
unit: USD
subscription_unit: quota
subscription_keys: [sk-sub-, sk-sub_]
tokens: {ask_for_usage: true}
out_of_money:
  - status: 403
    field: error.code
    equals: [insufficient_user_quota, insufficient_org_quota, pre_consume_token_quota_failed]
  - {status: 401, field: error.code, equals: ""} # a bad key has a code, and a spent one has none

operations:
  chat:
    route: [POST /v1/chat/completions, POST /v1/messages, POST /v1/responses]
    cost: {by: model, unknown: refuse}
  embeddings: {route: POST /v1/embeddings, cost: {by: model, unknown: refuse}}
  rerank: {route: POST /v1/rerank, cost: {by: model, unknown: refuse}}

  # Billed in units that are not published.
  image.generate: {route: [POST /v1/images/generations, POST /v1/images/edits], needs_price: true}
  audio.speech: {route: POST /v1/audio/speech, needs_price: true}
  audio.transcribe: {route: [POST /v1/audio/transcriptions, POST /v1/audio/translations], needs_price: true}
  video.generate:
    route: [POST /v1/video/create, POST /v1/videos, "POST /v1/videos/{id}/remix", POST /sora/v1/characters]
    needs_price: true

  # Free.
  model.list: {route: [GET /v1/models/**, GET /api/v2/models/**], public: true}
  video.status: {route: [GET /v1/video/query, "GET /v1/videos/{id}"]}

  # Denied to gateway keys.
  admin.keys: {route: /v1/token/**, deny: true}
  admin.account: {route: [/api/user/**, /api/log/**, /v1/organization/**], deny: true}
  admin.billing: {route: [/v1/dashboard/**, /v1/requests/**], deny: true}

# What `isolate` keeps apart.
resources:
  video:
    create:
      route: [POST /v1/video/create, POST /v1/videos, "POST /v1/videos/{id}/remix", POST /sora/v1/characters]
      id: [id, task_id, data.id]
    routes: /v1/videos/{id}/**
    fields: [id, task_id, video_id, from_task]
  response:
    create: {route: POST /v1/responses, id: [id, response.id]}
    routes: /v1/responses/{id}/**
    fields: previous_response_id
    keep_for: 60d
