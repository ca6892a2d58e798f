"""Local solves of a nonlinear player's problem."""
