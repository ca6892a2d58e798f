"""The conversion of the expressions of a Pyomo model into the matrices and functions of a game."""
