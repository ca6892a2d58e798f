"""Mixed equilibria of games in which no constraint couples the players.

A *mixture* is a mixed strategy with a finite support, and its *atoms* are the pure strategies in that support.
"""
