"""Combining the default aligner's statistics with a pretrained multilingual encoder."""
