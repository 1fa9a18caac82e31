"""Adapting a model to a domain or an input text."""
