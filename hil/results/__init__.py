"""Verdicts and files that are pure functions of a saved record."""
