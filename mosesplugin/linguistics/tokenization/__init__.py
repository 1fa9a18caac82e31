"""Conversion between raw text, tokens and subwords."""
