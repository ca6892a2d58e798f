"""The game, its kinds, and its scaling."""
