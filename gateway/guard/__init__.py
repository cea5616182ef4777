"""Callers, the balance cache, admission, settlement, and the watchers of jobs and sessions."""
