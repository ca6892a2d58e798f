"""One player's cost and constraints, quadratic or nonlinear, in the form that the best-response methods use."""
