"""The phrase-based decoder, and tuning of its weights."""
