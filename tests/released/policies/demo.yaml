# What `creditgate demo` runs. Its secret and keys work only against the sandbox.
version: 1
providers:
  bithuman:
    base_url: http://127.0.0.1:9000
    secret: demo-provider-secret
    sessions: {check_every: 3s}
    jobs: {check_every: 5s}
    budgets: [{limit: 500000, per: month}]
teams:
  research:
    keys: [demo-research-key]
    budgets: [{limit: 1000, per: day}]
  support:
    keys: [demo-support-key]
    budgets: [{limit: 5000, per: hour}, {limit: 150 USD, per: week}]
    max_sessions: 2
    max_session_length: 10m
    deny: [dynamics.*]
  marketing:
    keys: [demo-marketing-key]
    budgets: [{limit: 400, per: minute}, {limit: 20000, per: day}]
    max_cost: 500
  you:
    keys: [demo-you-key]
    budgets: [{limit: 1500, per: day}]
