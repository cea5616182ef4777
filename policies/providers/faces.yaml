# Faces (being renamed Headwaters), from its published docs of December 2026. Model prices come from its live table.
base_url: https://api.faces.sh
credential: ["Authorization: Bearer", x-api-key]
unit: USD
cost_header: [x-faces-cost-usd, x-headwaters-cost-usd]
tokens: {added_input: 5000} # a face's style and its own work

operations:
  chat:
    route: [POST /v1/chat/completions, POST /v1/messages, POST /v1/responses]
    cost: {by: model, unknown: refuse}
  choices: {route: POST /v1/choices, cost: {per_million_tokens: {input: 0.42, output: 1}}}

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
  model.list: {route: [GET /v1/models, GET /v1/billing/llm-costs]}
  account.rates: {route: GET /v1/rates, public: true}
  account.balance: {route: GET /v1/billing/balance}
  account.plan: {route: GET /v1/billing/subscription}

  # Denied to gateway keys.
  admin.billing: {route: /v1/billing/**, deny: true} # top-up, checkout, cards, overflow, invoices
  admin.preferences: {route: /v1/user/**, deny: true}
  admin.keys: {route: [/auth/**, /v1/auth/**, /v1/api-keys/**, /v1/oauth/**], deny: true}
  face.share: {route: ["/v1/faces/{alias}/share", "/v1/faces/{alias}/publish"], deny: true}
