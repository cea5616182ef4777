# AgentHuman, from its published docs of December 2026. It publishes no price in dollars.
base_url: https://api.agenthuman.com
base_url_variables: AGENTHUMAN_API_URL/v1
credential: x-api-key
unit: minutes
balance: {every: 4s} # the account has 60 requests a minute for everything
out_of_money: {field: error.code, equals: INSUFFICIENT_MINUTES}

operations:
  session.start: {route: POST /v1/sessions, cost: {per_minute: 1}}

  # Free, and limited to the team that started the session.
  session.get: {route: "GET /v1/sessions/{id}"}
  session.end: {route: ["POST /v1/sessions/{id}/end", "PUT /v1/sessions/{id}/end"]}

  # Its cost is not published.
  avatar.upload: {route: POST /v1/avatars/upload-face, needs_price: true}

  # Denied to gateway keys.
  avatar.preview: {route: /v1/avatars/preview, deny: true} # starts a session out of the gateway's sight
  account.usage: {route: /v1/usage/**, deny: true}
  session.list: {route: GET /v1/sessions/**, deny: true}

# What `isolate` keeps apart.
resources:
  avatar:
    create:
      - {route: POST /v1/avatars/upload-face, id: avatar_id}
      - {route: POST /v1/sessions, id: [session.avatar_id, session.avatar]}
    routes: /v1/avatars/{id}/**
    fields: [avatar, avatar_id]
    only: ^avat_
