"""The representations of a model's expressions, each of which answers a different question.

A Pyomo expression is read once (form_reader.py) into a `Form` (forms.py): its linear and quadratic coefficients, and
weights on nonlinear nodes. Those nodes are compiled into a `Graph` (graph.py), which is evaluated as arrays, with the
nodes of one kind and depth together. functions.py and gradients.py give its derivatives, by the plans of chain_rule.py.
terms.py groups its terms by their structure, and elementary.py describes each elementary function.

Small games, and the problems of single players, are translated from the graph into CasADi (symbolic.py,
player_functions.py, formulas.py). A CasADi function is evaluated by evaluator.py, or replayed operation by operation
(tape.py) on any of these number types:

    rounded.py     a value with a bound on its rounding error, to tell a real gain from a rounded zero
    intervals.py   a range of values over a box
    enclosures.py  a range together with that of the gradient, for branch and bound (boxes.py)
    curvature.py   what the rules of composition know about convexity (with coupling_terms.py)
    recorded.py    a record of the operations, which can be cleared of a divisor (fractions.py)

jets.py bounds the first two derivatives of the grouped terms along a line. polynomials.py writes a function of binary
variables as a multilinear polynomial.
"""
