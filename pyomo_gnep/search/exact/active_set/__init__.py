"""The exact search of a linear-quadratic game, by branching on the active set of its KKT conditions."""
