"""What was written for commit d096759, kept as it was. Its ledgers are in tests/ledger/stores."""
