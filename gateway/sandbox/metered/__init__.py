"""What the OpenAI, Anthropic and Gemini stand-ins share: real models' rates, token counts and an itemised bill."""
