"""Decides whether a point is an equilibrium, independently of the search that proposed it.

certifier.py runs the tests, and records the outcome in the `Verdict` of verdict.py. point_tolerance.py states which
gains and which constraint violations are too small to count.
"""
