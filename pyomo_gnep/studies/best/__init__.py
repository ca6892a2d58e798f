"""The equilibrium that is best for an upper-level objective, with or without a leader who sets some variables."""
