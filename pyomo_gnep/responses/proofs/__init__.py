"""Arguments about a player's Lagrangian and its feasible set, which several best-response methods share."""
