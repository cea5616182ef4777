# Faces (being renamed Headwaters), from its published docs of December 2026. Model prices come from its live table.
base_url: https://api.faces.sh
base_url_variables: [FACES_BASE_URL, HEADWATERS_BASE_URL]
credential: ["Authorization: Bearer", x-api-key]
unit: USD
cost_header: [x-faces-cost-usd, x-headwaters-cost-usd]
tokens: {added_input: 5000} # the text that a face adds to a prompt, such as its style
out_of_money: {status: 429, field: detail, contains: allowance}

operations:
  chat:
    route: [POST /v1/chat/completions, POST /v1/messages, POST /v1/responses]
    cost: {by: model, unknown: refuse}
  face.steering: # added to a chat that names a face
    cost:
      by: model # the encoder in it
      prices:
        maestro-1: {per_call: 0.00042, per_million_tokens: {input: 0.42}}
        maestro-1-fast: {per_call: 0.0042, per_million_tokens: {input: 4.2}}
  choices:
    route: POST /v1/choices
    cost:
      by: model # the encoder in it; any other, such as maestro-1-flash, costs the highest price
      prices:
        maestro-1: {per_million_tokens: {input: 0.42, output: 1}}
        maestro-1-fast: {per_million_tokens: {input: 4.2, output: 10}}

  # Billed by quantities that a request does not show.
  decisions: {route: [POST /v1/systemone, POST /v1/decisions], needs_price: true}
  causes: {route: POST /v1/causes, needs_price: true}
  state.compact: {route: "POST /v1/states/{id}/compact", needs_price: true}
  compile.make:
    route:
      - POST /v1/compile/documents/{id}/make
      - POST /v1/compile/documents/{id}/sync
      - POST /v1/compile/threads/{id}/make
      - POST /v1/compile/threads/{id}/sync
      - POST /v1/faces/{alias}/sync
    needs_price: true
  compile.interview: {route: [POST /v1/compile/threads, "POST /v1/compile/threads/{id}/messages"], needs_price: true}
  face.upload: {route: ["POST /v1/faces/{alias}/upload", "POST /v1/faces/{alias}/import"], needs_price: true}
  face.avatar: {route: "POST /v1/faces/{alias}/avatar", needs_price: true}
  style.build: {route: POST /v1/style/builds, needs_price: true}
  benchmark.run: {route: POST /v1/benchmark/runs, needs_price: true}
  fidelity.turn: {route: "POST /v1/fidelity/{id}/turns", needs_price: true}

  # Free.
  state.open: {route: [POST /v1/states, POST /v1/conversations]}
  state.close: {route: ["DELETE /v1/states/{id}", "DELETE /v1/conversations/{id}"]}
  state.write:
    route:
      - POST /v1/states/{id}/items
      - POST /v1/states/{id}/premises
      - PATCH /v1/states/{id}/premises
      - POST /v1/states/{id}/claim
      - POST /v1/states/{id}/release
      - POST /v1/states/{id}/release-session
    overridable: true
  state.former: {route: [POST /v1/sessions, "DELETE /v1/sessions/{id}"], overridable: true}
  compile.store: # charged only at `make`
    route: [POST /v1/compile/documents, "PATCH /v1/compile/documents/{id}", "PATCH /v1/compile/threads/{id}/messages"]
    overridable: true
  face.create: {route: POST /v1/faces, overridable: true}
  face.tag: {route: "POST /v1/iam/{alias}/tags", overridable: true}
  model.list: {route: [GET /v1/models, GET /v1/billing/llm-costs], public: true}
  account.rates: {route: GET /v1/rates, public: true}
  account.balance: {route: GET /v1/billing/balance}
  account.plan: {route: GET /v1/billing/subscription, account_wide: true}

  # Denied to gateway keys.
  admin.billing: {route: /v1/billing/**, deny: true} # top-up, checkout, cards, overflow, invoices
  admin.preferences: {route: /v1/user/**, deny: true}
  admin.keys: {route: [/auth/**, /v1/auth/**, /v1/api-keys/**, /v1/oauth/**], deny: true}
  face.share: {route: ["/v1/faces/{alias}/share", "/v1/faces/{alias}/publish"], deny: true}

# What `isolate` keeps apart.
resources:
  face:
    create: {route: POST /v1/faces, id: [id, alias], chosen_by: alias, exists: "GET /v1/faces/{id}"}
    routes: ["GET /v1/faces/{id}", "/v1/faces/{id}/**", "/v1/iam/{id}/**"]
    delete: DELETE /v1/faces/{id}
    list: {route: GET /v1/faces, items: data, id: alias}
    fields:
      - alias
      - face_id
      - {name: face, pattern: '[\w.-]+'}
      - {name: view, pattern: '[\w.-]+'}
      - {name: model, pattern: '(?<![\w.-])@([\w.-]++)(?!~)'} # @alias:encoder/llm
      - {name: model, pattern: '^([\w.-]+)@'} # alias@llm
      - {name: model, pattern: '(?:^(?=[\w.-]+$)|~)([\w.-]+)', unowned: allow} # also a model, or another account's face
  state:
    create: {route: [POST /v1/states, POST /v1/conversations, POST /v1/sessions], id: id}
    routes: ["GET /v1/states/{id}", "/v1/states/{id}/**", "/v1/conversations/{id}/**", "/v1/sessions/{id}/**"]
    fields: [state_id, state_id.id, conversation, conversation.id]
  source:
    create:
      - {route: [POST /v1/compile/documents, POST /v1/compile/threads], id: [id, document_id, thread_id]}
      - {route: ["POST /v1/faces/{alias}/upload", "POST /v1/faces/{alias}/import"], id: [id, document_id, thread_id]}
    routes:
      - GET /v1/compile/documents/{id}
      - GET /v1/compile/threads/{id}
      - /v1/compile/documents/{id}/**
      - /v1/compile/threads/{id}/**
    fields: [document_id, thread_id]
  fidelity_run:
    create: {route: POST /v1/fidelity, id: id}
    routes: /v1/fidelity/{id}/**
  response:
    create: {route: POST /v1/responses, id: [id, response.id]}
    routes: /v1/responses/{id}/**
    fields: previous_response_id
    keep_for: 60d
