"""Real replicas under load while processes, PostgreSQL and the links to it fail, and then their ledger and the bill."""
