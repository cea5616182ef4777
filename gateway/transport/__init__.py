"""HTTP and WebSocket to a provider, request bodies and retries. It knows nothing of money."""
