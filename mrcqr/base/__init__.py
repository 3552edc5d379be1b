"""Helpers that know nothing of any algorithm or backend."""
