"""What every stand-in shares: reading calls, routing, money over time, faults and controls."""
