"""Bilingual dictionary formats."""
