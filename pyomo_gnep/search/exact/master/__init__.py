"""Exact searches in which SCIP solves a master problem, and each profitable deviation adds a cut to it."""
