"""Readers for games and points that are stored in files, and the writer of results as JSON."""
