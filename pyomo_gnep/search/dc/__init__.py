"""The D.C. method, which minimises a game's Nikaido-Isoda gap as a difference of convex functions.

Its local and global searches are Algorithms 1 and 2 of Gompil, Sagaarenchen, Sukhee and Rentsen, "D.C. programming
approach to generalized Nash equilibrium with quadratic objective functions" (2026).
"""
