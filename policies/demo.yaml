# What `creditgate demo` runs. Its secret and keys work only against the sandbox.
version: 1
providers:
  bithuman:
    base_url: http://127.0.0.1:9000
    secret: demo-provider-secret
    sessions: {check_every: 3s}
    jobs: {check_every: 5s}
    budgets: [{limit: 500000, per: month}]
budgets:
  - {limit: 900 USD, per: month, where: {department: customers}} # Support and marketing share this one.
teams:
  research:
    keys: [demo-research-key]
    budgets: [{limit: 1000, per: day}]
  support:
    keys: [demo-support-key]
    labels: {department: customers}
    budgets:
      - {limit: 150 USD, per: week}
      - {limit: 600, per: 10m, each: user} # Each user has 600 credits in any ten minutes.
    max_sessions: 2
    max_session_length: 10m
    deny: [dynamics.*]
  marketing:
    keys: [demo-marketing-key]
    labels: {department: customers}
    budgets: [{limit: 400, per: minute}, {limit: 20000, per: day}]
    max_cost: 500
  labs:
    keys: [demo-labs-key]
    mode: shadow # What its budget would refuse is recorded, and goes through.
    budgets: [{limit: 100, per: hour}]
  you:
    keys: [demo-you-key]
    budgets: [{limit: 1500, per: day}]
