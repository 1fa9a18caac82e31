"""Alignment and translation metrics."""
