"""The policy file, route matching and pricing: a request in, a quote out."""
