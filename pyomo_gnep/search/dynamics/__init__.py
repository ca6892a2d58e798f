"""Best-response dynamics: methods that seek an equilibrium by letting the players improve their strategies in turn."""
