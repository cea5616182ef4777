# An avatar, the language model behind it and its voice, under one budget in dollars.
# Apps use /bithuman, /openai/v1 and /speech on the gateway, all with the same key.
version: 1
providers:
  bithuman:
    secret: ${BITHUMAN_API_SECRET}
  openai:
    secret: ${OPENAI_API_KEY}
  speech: # any speech API that is priced by the character
    profile: generic
    base_url: ${SPEECH_URL}
    secret: ${SPEECH_SECRET}
    credential: x-api-key
    unit: USD
    out_of_money: {status: 401, field: detail.status, equals: quota_exceeded}
    operations:
      speak:
        route: POST /v1/speech/{voice}
        cost:
          by: model
          default: standard
          prices:
            standard: {rate: 0.0001, times: text.length}
            "fast*": {rate: 0.00005, times: text.length}
teams:
  avatars:
    keys: ["${AVATARS_KEY}"]
    budgets: [5 USD/day]
