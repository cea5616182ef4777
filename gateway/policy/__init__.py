"""The policy file: reading it, checking it, and matching its routes."""
