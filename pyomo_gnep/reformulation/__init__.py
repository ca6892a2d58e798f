"""A game as the minimisation of its Nikaido-Isoda gap, a difference of convex functions, and the Pyomo models of it."""
