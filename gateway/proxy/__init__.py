"""The ASGI middleware, and the forwarding app that turns it into a reverse proxy."""
