"""A supervised combiner of several aligners' links."""
