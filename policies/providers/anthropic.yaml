# Anthropic, from its SDK and docs of December 2026. Model prices come from genai-prices.
base_url: https://api.anthropic.com
base_url_variables: ANTHROPIC_BASE_URL
credential: [x-api-key, "Authorization: Bearer"]
unit: USD
unlisted: refuse
tokens: {wait: 30s, image_input: 4784, default_tier: standard}
out_of_money:
  - {status: 400, field: error.message, contains: [credit balance is too low, reached your specified]}
  - {status: 429, field: error.details.error_code, equals: [enforced_spend_limit_reached, contract_spend_limit_reached]}

operations:
  chat: {route: POST /v1/messages, cost: {by: model, unknown: refuse}}

  # Parts of a chat that no request bounds.
  tools.uncapped: {needs_price: true} # its cost is held, and the call settles at its usage
  tools.unmetered: {needs_price: true} # no reply shows its fee, so its cost is charged on top

  # A batch's usage shows only in a file of its results.
  batch.create: {route: POST /v1/messages/batches, needs_price: true}

  # Free.
  tokens.count: {route: POST /v1/messages/count_tokens}
  model.list: {route: GET /v1/models/**}
  batch.cancel: {route: ["POST /v1/messages/batches/{id}/cancel", "DELETE /v1/messages/batches/{id}"]}
  file.write: {route: [POST /v1/files, "DELETE /v1/files/{id}"]}

  # Denied to gateway keys.
  admin.organization: {route: [/v1/organizations/**, /v1/oauth/**], deny: true} # manages API keys and tokens

# What `isolate` keeps apart.
callers_data: [messages.content.input, tools.input_schema, tools.input_examples, metadata]
resources:
  file:
    create:
      - {route: POST /v1/files, id: id}
      - {route: POST /v1/messages, id: [content.*.content.content.*.file_id, content_block.content.content.*.file_id]}
    routes: ["GET /v1/files/{id}", "GET /v1/files/{id}/content", "/v1/files/{id}/**"]
    fields: ["**.file_id", ids]
    only: ^file_
    list:
      route: GET /v1/files
      items: data
      limit: limit
      max_limit: 1000
      token: page
      next: next_page
      unpaged_with: ids
  batch:
    create: {route: POST /v1/messages/batches, id: id}
    routes: ["GET /v1/messages/batches/{id}", "GET /v1/messages/batches/{id}/results", "/v1/messages/batches/{id}/**"]
    list:
      route: GET /v1/messages/batches
      items: data
      limit: limit
      max_limit: 1000
      after: after_id
      before: before_id
      more: has_more
      first: first_id
      last: last_id
  container:
    create: {route: POST /v1/messages, id: [container.id, message.container.id, delta.container.id]}
    fields: [container, container.id, requests.params.container, requests.params.container.id]
    keep_for: 60d
  message:
    create: {route: POST /v1/messages, id: [id, message.id], only_with: [thread, diagnostics]}
    fields: "**.previous_message_id"
    keep_for: 60d
  # These are made in Anthropic's console, so a team has one only once it is assigned.
  skill: {fields: "**.skill_id", only: ^skill_}
  memory_store: {fields: "**.memory_store_id"}
