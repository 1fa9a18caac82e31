"""Phrase extraction, counting and scoring."""
