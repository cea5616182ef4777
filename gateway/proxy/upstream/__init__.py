"""aiohttp, set up to send exactly what it is given. Every use of its private parts is in here, and has a test."""
