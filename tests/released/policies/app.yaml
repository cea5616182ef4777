version: 1
providers:
  app:
    profile: generic
    cost_header: X-Cost          # optional: a reply may tell its real cost
    operations:
      report.create: {route: POST /reports, cost: 25}
      status: {route: GET /status, public: true}
teams:
  research:
    keys: ["${RESEARCH_KEY}"]
    budgets: [{limit: 100, per: day}]
