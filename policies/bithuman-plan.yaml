# bitHuman's own limits on the Creator plan, applied before a call leaves. The Free plan has no API.
#
#                          Creator  Pro  Business  Enterprise
# Generate calls a minute       10   30        60         120
# Other writes a minute         60  180       360         720
# Cloud sessions at once         3   10        50         200
#
# bitHuman refills its limits steadily, and these start afresh each minute. If it still answers 429, the gateway retries.
version: 1
providers:
  bithuman:
    budgets:
      - {limit: 10 calls, per: minute, operations: [agent.generate, dynamics.generate, video.generate]}
      - {limit: 60 calls, per: minute, operations: [agent.add_model]}
    max_sessions: 3
    sessions: {count_self_hosted: false}
    operations: # pollers share 240 reads a minute with the gateway's balance readings
      agent.status: {cache: 5s}
      video.status: {cache: 5s}
      dynamics.get: {cache: 5s}
