"""What floating-point arithmetic and the subsolvers can deliver. What a user is promised is in certify/tolerance.py."""

import sys

EPSILON = sys.float_info.epsilon
ROUNDING = 4 * EPSILON  # relative, in a datum or a short sum
SOLVE_ERROR = 1e-13  # relative, in a continuous value after the Newton finish
FEASIBILITY = 1e-9  # how well a subsolver meets a row of ordinary size, and so how well a deviation must
NO_LIMIT = 1e20  # a bound or a limit of this size stands for none, as it does for most solvers
FARTHEST = 1e30  # stands for an absent bound in interval arithmetic
NEAREST = 1e-30  # and a value nearer to zero than this stands for zero
