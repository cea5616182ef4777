# bitHuman's own limits on the Creator plan, applied before a call leaves.
#
#                          Free  Creator  Pro  Business  Enterprise
# Generate calls a minute     4       10   30        60         120
# Cloud sessions at once      1        3   10        50         200
# Agents a day (older docs)   5       20   50
version: 1
providers:
  bithuman:
    budgets:
      - {limit: 10 calls, per: minute, operations: ["*.generate", agent.add_model]}
      - {limit: 20 calls, per: day, operations: [agent.generate]}
    max_sessions: 3
    operations: # pollers share 240 reads a minute with the gateway's balance readings
      agent.status: {cache: 5s}
      video.status: {cache: 5s}
      dynamics.get: {cache: 5s}
