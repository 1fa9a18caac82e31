"""Translations for out-of-vocabulary (OOV) words."""
