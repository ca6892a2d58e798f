"""Sources in which the players take turns to respond."""
