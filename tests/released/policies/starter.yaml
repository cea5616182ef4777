# A creditgate policy. Check it with `creditgate check FILE`; a running gateway picks up each edit.
# For completion in an editor: `creditgate schema > policy.schema.json`, and keep the next line.
# yaml-language-server: $schema=policy.schema.json
version: 1
mode: enforce # or shadow: record what would be refused, and refuse nothing for money
timezone: UTC # where days, weeks and months begin

providers:
  bithuman:
    # As it stands, callers bring their own secret. Set one here, and they need a team's key instead.
    # secret: ${BITHUMAN_API_SECRET}
    keep: 0 # never spend the account below this
    budgets: # for all callers together
      - {limit: 5000, per: day} # minute, hour, day, week, month or total
    # operations: # overrides the provider's prices; `creditgate prices` lists them
    #   dynamics.generate: {cost: 300}

# teams:
#   research:
#     keys: ["${RESEARCH_KEY}"] # or leave this out and run `creditgate keys create research`
#     budgets:
#       - {limit: 40 USD, per: week}
#       - {limit: 5 calls, per: day, operations: [agent.generate]}
#     max_cost: 500
#     max_sessions: 2
#     max_session_length: 30m
#     deny: [video.*]
