"""Matrices and linear systems."""
