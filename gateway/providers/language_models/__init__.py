"""What OpenAI, Anthropic and Gemini have in common. Only a policy with one of them loads this, or genai-prices."""
