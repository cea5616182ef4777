# bitHuman, from its published docs of December 2026.
base_url: https://api.bithuman.ai
base_url_variables: BITHUMAN_API_URL
credential: [api-secret, "Authorization: Bearer"]
unit: credits
usd_per_unit: 0.01

operations:
  # Priced once. A model that is not listed, `auto` included, is held at the table's highest price.
  agent.generate:
    route: POST /v1/agent/generate
    idempotent: true
    cost:
      by: model
      default: expression # bitHuman refuses a missing or family name from 2026-12-26, which costs nothing
      prices:
        essence-1: 250
        expression-1: 250
        essence-2: 500
        essence-2-max: 500
        expression-2: 2000
        essence: {by: version, default: v1, prices: {v1: 250, v2: 500}}
        expression: {by: version, default: v1, prices: {v1: 250, v2: 2000}}
  agent.add_model:
    route: POST /v1/agent/{code}/models
    cost:
      by: model
      prices:
        essence-1: 250
        expression-1: 0
        essence-2: 500
        essence-2-max: 500
        expression-2: 2000
        essence: {by: version, default: v1, prices: {v1: 250, v2: 500}}
        expression: {by: version, default: v1, prices: {v1: 0, v2: 2000}}
  dynamics.generate: {route: POST /v1/dynamics/generate, idempotent: true, cost: 250}
  video.generate:
    route: POST /v1/video/generate
    idempotent: true
    hold_minutes: 2
    cost:
      by: model
      prices:
        essence-1: {per_minute: 2}
        essence-2: {per_minute: 4}
        expression-1: {per_minute: 4}
        expression-2: {per_minute: 4}
        essence-2-max: {per_minute: 8}
  book.generate: {cost: 250} # no longer in the price lists, and never had a public route

  # Priced by the minute.
  session.cloud:
    route:
      - POST /v1/runtime-tokens/mint
      - POST /v1/runtime-tokens/request # without `mode`, or with `mode: local`, this is session.self_hosted
    cost:
      by: model
      prices:
        essence: {per_minute: 2}
        essence-1: {per_minute: 2}
        expression: {per_minute: 4}
        expression-1: {per_minute: 4}
        essence-2: {per_minute: 4}
        expression-2: {per_minute: 4}
        essence-2-max: {per_minute: 8}
  session.self_hosted:
    route: [POST /v1/auth/validate, POST /v1/meter/beats]
    cost:
      by: model # named by `billing_type`
      prices:
        essence-1: {per_minute: 1}
        expression-1: {per_minute: 2}
        essence-2: {per_minute: 2}
        expression-2: {per_minute: 2}
        essence-2-max: {per_minute: 4}
        voice: {per_minute: 10} # agent-voice-chat
        camera: {per_minute: 30} # agent-video-chat
  session.realtime:
    route: [GET /v1/realtime, POST /v1/realtime/connect]
    cost: {per_minute: 10}
  session.embed:
    route: POST /v1/embed-tokens/request
    cost:
      by: chat # the browser chooses, after the mint
      default: voice
      prices: {voice: {per_minute: 10}, camera: {per_minute: 30}}

  # Free.
  account.validate: {route: POST /v1/validate}
  account.balance: {route: GET /v2/credit-summaries}
  account.me: {route: GET /v1/me}
  account.usage: {route: GET /v1/usage, account_wide: true}
  account.pricing: {route: GET /v1/pricing}
  agent.list: {route: GET /v1/agents}
  agent.get: {route: "GET /v1/agent/{code}"}
  agent.update: {route: "POST /v1/agent/{code}"}
  agent.delete: {route: "DELETE /v1/agent/{code}"}
  agent.status: {route: "GET /v1/agent/status/{id}"}
  agent.speak: {route: "POST /v1/agent/{code}/speak"}
  agent.add_context: {route: "POST /v1/agent/{code}/add-context"}
  agent.download: {route: "GET /v1/agent/{code}/model/download", public: true}
  agent.showcase: {route: GET /v1/models/showcase, public: true}
  dynamics.get: {route: "GET /v1/dynamics/{id}"}
  dynamics.update: {route: "PUT /v1/dynamics/{id}"}
  video.status: {route: "GET /v1/video/{id}"}
  session.get: {route: "GET /v1/runtime-sessions/{id}"}
  session.end: {route: "POST /v1/runtime-sessions/{id}/end"}
  file.upload: {route: POST /v1/files/upload}
  knowledge.manage: {route: /v1/knowledge/**, account_wide: true}
  webhook.manage: {route: /v1/webhooks/**, account_wide: true}

  # Retired. They are forwarded, so that a caller sees bitHuman's own 410.
  speech.create: {route: [POST /v1/tts, POST /v1/audio/speech, POST /v1/studio/preview]}
  speech.options: {route: [GET /v1/voices, GET /v1/studio/axes]}
  retired: {route: [/v1/studio/**, POST /v1/realtime/ephemeral-token], overridable: true}

  # Denied to gateway keys: each escapes a budget or reaches into other teams' work.
  admin.secrets: {route: "/v2/{user}/api-secrets/**", deny: true}
  admin.members: {route: [/v2/organizations/**, /v2/users/**], deny: true}
  admin.revoke_all: {route: "/v2/{user}/runtime/revoke-all", deny: true}
  admin.providers: {route: "/v2/{user}/providers/**", deny: true}
  admin.sessions: {route: "/v2/{user}/runtime-sessions/**", deny: true}
  admin.licenses: {route: /v1/licenses/redeem, deny: true, overridable: true} # takes the account's prepaid pack

# What `isolate` keeps apart.
resources:
  agent:
    create: {route: POST /v1/agent/generate, id: agent_id, chosen_by: agent_id, exists: "GET /v1/agent/status/{id}"}
    routes: ["/v1/agent/{id}/**", "/v1/agent/status/{id}/**", "/v1/dynamics/{id}/**"]
    fields: ["**.agent_id", "**.agent_code", "**.avatar_id", agent, code]
    list:
      route: GET /v1/agents
      items: data
      id: code
      limit: limit
      offset: offset
      total: pagination.total
      more: pagination.has_more
  video:
    create: {route: POST /v1/video/generate, id: job_id}
    routes: /v1/video/{id}/**
  file: # known by its address, which may also be anyone's on the web
    create: {route: POST /v1/files/upload, id: data.file_url}
    only: ^https?://
    fields:
      - {name: image, unowned: allow}
      - {name: audio, unowned: allow}
      - {name: video, unowned: allow}
      - {name: "**.image_url", unowned: allow}
      - {name: "**.audio_url", unowned: allow}
      - {name: file_url, unowned: allow}
