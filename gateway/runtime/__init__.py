"""What the parts of a running gateway share: the compiled policy, the ledger, the clock and their messages."""
