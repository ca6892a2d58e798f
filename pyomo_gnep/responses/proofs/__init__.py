"""Arguments that several routes share, about a player's Lagrangian and its feasible set."""
