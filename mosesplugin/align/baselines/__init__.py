"""Baseline aligners: IBM models, the one-directional HMM and external programs."""
