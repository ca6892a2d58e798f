"""The translation of a Pyomo model into a game, and of a result back into values on the model."""
