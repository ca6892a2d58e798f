"""From a Pyomo model to a game, and back."""
