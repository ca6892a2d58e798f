"""Example games. Each file runs by itself, and its `build()` gives the model."""
