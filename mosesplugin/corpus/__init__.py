"""Text and links as flat integer arrays."""
