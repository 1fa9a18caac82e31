"""The other files of a Moses training run and its decoder."""
