"""Example-based translation (Yang et al.)."""
