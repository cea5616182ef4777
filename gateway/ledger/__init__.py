"""Holds, budget windows, the rules over them, and the stores that keep them."""
