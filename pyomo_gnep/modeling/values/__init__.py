"""The exchange of values with a Pyomo model: evaluating it at a point, taking a point from it, and loading a result."""
