# Google's Gemini API, from its SDK and docs of December 2026. Model prices come from genai-prices.
base_url: https://generativelanguage.googleapis.com
base_url_variables: GOOGLE_GEMINI_BASE_URL
credential: [x-goog-api-key, "?key"]
unit: USD
unlisted: refuse
tokens: {wait: 30s, image_input: 2240, default_tier: standard}
out_of_money: {status: 429, field: error.message, contains: [spending cap, prepay, prepaid]}
uploads: {route: "POST /upload/{version}/files", address_header: x-goog-upload-url}

operations:
  chat:
    route: ["POST /{version}/models/{model}:generateContent", "POST /{version}/models/{model}:streamGenerateContent"]
    cost: {by: model, unknown: refuse}
  embeddings:
    route: ["POST /{version}/models/{model}:embedContent", "POST /{version}/models/{model}:batchEmbedContents"]
    cost: {by: model, unknown: refuse}

  # Parts of a chat that no request bounds.
  tools.uncapped: {needs_price: true} # its cost is held, and the call settles at its usage
  tools.unmetered: {needs_price: true} # no reply shows its fee, so its cost is charged on top

  # Billed by quantities that a request does not bound.
  batch.create:
    route:
      - POST /{version}/models/{model}:batchGenerateContent
      - POST /{version}/models/{model}:asyncBatchEmbedContent
    needs_price: true
  cache.write: {route: ["POST /{version}/cachedContents", "PATCH /{version}/cachedContents/{id}"], needs_price: true}
  fine_tuning: {route: "POST /{version}/tunedModels/**", needs_price: true}
  media.generate:
    route: ["POST /{version}/models/{model}:predict", "POST /{version}/models/{model}:predictLongRunning"]
    needs_price: true
  realtime: {route: /ws/**, needs_price: true}

  # Free.
  tokens.count: {route: "POST /{version}/models/{model}:countTokens"}
  model.list: {route: "GET /{version}/models/**"}
  cache.delete: {route: "DELETE /{version}/cachedContents/{id}"}
  file.write: {route: ["POST /upload/{version}/files", "DELETE /{version}/files/{id}"]}

  # Denied to gateway keys.
  admin.keys: {route: "/{version}/auth_tokens/**", deny: true} # makes a key that works without the gateway

# What `isolate` keeps apart. Gemini takes every name in both spellings.
callers_data:
  - contents.parts.functionCall.args
  - contents.parts.function_call.args
  - contents.parts.functionResponse.response
  - contents.parts.function_response.response
resources:
  file:
    create: {route: "POST /upload/{version}/files", id: file.name, chosen_by: file.name}
    routes: ["GET /{version}/files/{id}", "GET /{version}/files/{id}:download", "/{version}/files/{id}/**"]
    delete: DELETE /{version}/files/{id}
    prefix: files/
    fields:
      - {name: "**.fileUri", pattern: &file '(?:^|/v\d\w*/+)files/+([^/?#:]+)'}
      - {name: "**.file_uri", pattern: *file}
      # Not at any depth, since the arguments of a caller's own function may have a file name too.
      - {name: fileName, pattern: *file}
      - {name: file_name, pattern: *file}
      - {name: batch.inputConfig.fileName, pattern: *file}
      - {name: batch.inputConfig.file_name, pattern: *file}
      - {name: batch.input_config.fileName, pattern: *file}
      - {name: batch.input_config.file_name, pattern: *file}
    list:
      route: GET /{version}/files
      items: files
      <<: &paging {id: name, limit: [pageSize, page_size], token: [pageToken, page_token], next: nextPageToken}
    keep_for: 7d # Gemini keeps one for two days
  cache:
    create: {route: "POST /{version}/cachedContents", id: name}
    routes: ["GET /{version}/cachedContents/{id}", "/{version}/cachedContents/{id}/**"]
    prefix: cachedContents/
    fields: ["**.cachedContent", "**.cached_content"]
    list: {route: "GET /{version}/cachedContents", items: cachedContents, <<: *paging}
  batch:
    create:
      route:
        - POST /{version}/models/{model}:batchGenerateContent
        - POST /{version}/models/{model}:asyncBatchEmbedContent
      id: name
    routes: ["GET /{version}/batches/{id}", "/{version}/batches/{id}/**"]
    prefix: batches/
    list: {route: "GET /{version}/batches", items: operations, <<: *paging}
  operation:
    create: {route: "POST /{version}/models/{model}:predictLongRunning", id: name}
    routes: /{version}/models/{model}/operations/{id}
    prefix: operations/
  tuned_model:
    create: {route: "POST /{version}/tunedModels", id: metadata.tunedModel}
    routes: ["/{version}/tunedModels/{id}:generateContent", "/{version}/tunedModels/{id}/**"]
    prefix: tunedModels/
  file_search_store: {fields: ["**.fileSearchStoreNames", "**.file_search_store_names"], prefix: fileSearchStores/}
