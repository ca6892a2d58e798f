"""Mixed equilibria of games in which no constraint couples the players."""
