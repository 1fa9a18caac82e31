"""Checks and generated files for a release."""
