"""Listeners, worker processes and signals."""
