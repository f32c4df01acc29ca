"""Bundled plans, feeders and example rig files."""
