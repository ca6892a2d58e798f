"""Readers for games stored in files."""
