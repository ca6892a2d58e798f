"""One player's optimisation problem, quadratic or nonlinear, as the routes see it."""
