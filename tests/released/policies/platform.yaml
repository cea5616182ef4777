# A platform team holds the secret, and each team gets a key and a budget.
version: 1
timezone: Europe/Berlin
providers:
  bithuman:
    secret: ${BITHUMAN_API_SECRET}
    keep: 500
    balance: {low: 5000}
    budgets: [{limit: 50000, per: month, billing_day: 15}]
teams:
  research:
    keys: ["${RESEARCH_KEY}"]
    budgets:
      - {limit: 20000, per: month, billing_day: 15}
      - {limit: 3000, per: day, timezone: Asia/Tokyo}
      - {limit: 5 calls, per: day, operations: [agent.generate]}
  support: # its keys come from `creditgate keys create support`
    budgets: [{limit: 40 USD, per: week}]
    max_cost: 500
    max_sessions: 5
    max_session_length: 30m
    deny: [video.*]
  newcomer:
    mode: shadow # see what its budget would refuse before enforcing it
    budgets: [{limit: 1000, per: day}]
