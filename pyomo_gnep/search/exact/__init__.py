"""Searches that cover every point of a game, and so can prove that it has no equilibrium but those that they found.

active_set/  branches on the active set of a linear-quadratic game.
intervals/   splits boxes of points, for any game in a few variables.
master/      adds cuts to a master problem on SCIP, for integer and nonlinear games.
tables/      evaluates every profile of a finite game.

Each search is a source: a generator that yields test points, yields None to let the other sources run, and yields
`Exhausted` once it has covered the game. The driver has every point certified.
"""
