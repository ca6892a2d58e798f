"""The representations of a model's expressions, each of which answers a different question.

A Pyomo expression is read into a `Form` (forms.py), which holds its linear and quadratic coefficients. A nonlinear one
is then translated into CasADi (symbolic.py), whose values and exact derivatives are computed by evaluator.py.
player_functions.py and formulas.py restrict it to one player's variables.

A CasADi function can be replayed, operation by operation (tape.py), on any of these number types:

    rounded.py     a value with a bound on its rounding error, to tell a real gain from a rounded zero
    intervals.py   a range of values over a box
    enclosures.py  a range together with that of the gradient, for branch and bound (boxes.py)
    curvature.py   what the rules of composition know about convexity (with coupling_terms.py)
    terms.py       a plain graph, whose terms can be grouped by structure or cleared of a divisor (fractions.py)

jets.py bounds the first two derivatives of those grouped terms along a line. polynomials.py writes a function of binary
variables as a multilinear polynomial.
"""
