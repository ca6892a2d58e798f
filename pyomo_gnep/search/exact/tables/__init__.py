"""Exact searches of finite games, which evaluate every profile of pure strategies."""
