"""The standing test of truth: seeded games, and a brute-force judge of all that the package says about them.

Run `python -m tests.truth --help`. Only `trial.py`, `markets.py` and `twins.py` call the package.

    formula, game, model                 a game, written once, and its Pyomo model
    grammar, bases, extras, constraints  from a seed to a game
    arithmetic, measure                  values with their rounding error; what is feasible, and what is a gain
    deviations, equilibria, multipliers  the judge's searches
    claims, player_claims, mixtures      one function for each kind of claim
    markets                              one seed in eight: a market with one price, its judge and its trial
    economies, twins                     under --twins: an economy in two equivalent forms, and their comparison
    probes, trial, workers               the points to check, one game's trial, and many at once
"""
