"""Vectorized forward-backward of the alignment HMM."""
