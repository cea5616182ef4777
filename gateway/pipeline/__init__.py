"""A request's six steps, which guard.py calls in order, and the ASGI middleware around them."""
