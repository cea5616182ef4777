# Example alert rules. Add this file to `rule_files`, and scrape each replica's admin port as job `creditgate`.
# Every replica reports the same ledger gauges, so the rules take their max or min, never their sum.
groups:
  - name: creditgate
    rules:
      - alert: CreditgateDown
        expr: up{job="creditgate"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer."}

      - alert: CreditgateLedgerDown
        expr: creditgate_ledger_up == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot reach its ledger, and refuses priced calls."}

      - alert: CreditgateBalanceUnreadable
        expr: sum by (provider) (rate(creditgate_decisions_total{reason="balance_unavailable"}[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Calls to {{ $labels.provider }} are refused because its balance cannot be read."}

      - alert: CreditgateBalanceRunningOut
        expr: min by (account, unit) (predict_linear(creditgate_balance[1h], 6 * 3600)) < 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "At this rate {{ $labels.account }} is empty within six hours."}

      - alert: CreditgateBudgetNearlySpent
        expr: min by (scope, name, budget) (creditgate_budget_remaining / creditgate_budget_limit) < 0.1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.name }} has under a tenth left of {{ $labels.budget }}."}

      - alert: CreditgateUncertainCharges
        expr: max(creditgate_open_holds{state="uncertain"}) > 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "Uncertain charges wait for `creditgate resolve`."}

      - alert: CreditgateUnexplainedSpend
        expr: max by (account, unit) (creditgate_unexplained) > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The balance of {{ $labels.account }} fell by more than the ledger charged."}

      - alert: CreditgatePoliciesDiffer
        expr: max(creditgate_policies) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Replicas on one ledger run different policies."}

      - alert: CreditgatePolicyRejected
        expr: creditgate_policy_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} rejects the last edit of its policy."}

      - alert: CreditgateSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(creditgate_added_latency_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The gateway adds over half a second to one call in a hundred."}
