"""What runs with no request: balances, live prices, keys, jobs, sessions, uncertain charges and alerts."""
