# One developer, whose app keeps its own secret: cap a runaway loop, and leave something in the account.
version: 1
providers:
  bithuman:
    keep: 100
    budgets:
      - {limit: 1000, per: day}
      - {limit: 50 USD, per: month}
    max_sessions: 1
    operations:
      agent.status: {cache: 5s}
