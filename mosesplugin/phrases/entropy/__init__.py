"""Phrase alignment by merging the rows and columns of a matrix (Ushioda 2007)."""
