"""Corpus statistics that several aligners share."""
