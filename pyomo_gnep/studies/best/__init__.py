"""The best equilibrium, with or without a leader."""
