"""Experiments: from a TOML file to the scores of its systems, with their significance.

settings (the file) → corpora, plan (its inputs, checked) → preparation (of raw text) →
systems (the stages) → run → results
"""
