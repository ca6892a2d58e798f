"""Turns a model's expressions into the matrices and functions of a game."""
