"""Made-up language models, shared by the stand-ins that bill by the token."""
