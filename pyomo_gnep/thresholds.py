"""Every threshold that can change a claim: were one of them wrong, an answer could be false.

Limits on effort and the settings of heuristics are not here. They stand beside their algorithms, and can only decide
whether an answer is found. Unless a comment says otherwise, a value applies to the rescaled game, in which variables,
costs and constraint coefficients are of order 1. docs/proofs.md says what the claims are. The comments use these terms:

    gain, regret     how much a player's cost falls if it alone deviates; the largest such gain
    objective scale  the size of a player's payoff. A regret of `tol` times this is allowed
    size             of a variable: its absolute value or, near zero, the value at which its terms match the others
    route            one method of finding a player's best response, and of bounding its gain
    coupling term    a term such as P·(x − y)² with a large P, which users write as a penalty
    polished         refined to full precision by Newton's method
"""

import sys

import numpy as np

# ---- Floating-point arithmetic and the subsolvers ----

MACHINE_EPSILON = sys.float_info.epsilon
# The relative rounding error of a datum or of a short sum.
ROUNDING_ERROR = 4 * MACHINE_EPSILON
# The relative rounding error of a constraint's value, which is a longer sum.
CONSTRAINT_ROUNDING = 4 * ROUNDING_ERROR
# The relative error that Newton's method leaves in a continuous variable.
SOLVE_ERROR = 1e-13
# A linear or nonlinear solver meets a constraint to this tolerance, and so must a deviation.
FEASIBILITY_TOL = 1e-9
# The feasibility tolerance of the quadratic solvers is tighter, so that their answers pass that test.
QP_FEASIBILITY_TOL = 1e-11
# The feasibility tolerance of the global solvers, whose linear programs cannot go much lower.
MIP_FEASIBILITY_TOL = 1e-7
# The error that a linear program may leave in a quantity which combines a few of its constraints.
LP_ERROR = 10 * FEASIBILITY_TOL
# A bound of this size, in the user's units, means that there is none, as it does for most solvers.
INFINITE_BOUND = 1e20

# ---- Linear algebra ----

# A smaller singular value counts as zero, in a matrix whose rows are of order 1.
RANK_TOL = 1e-10
# The relative rounding error allowed in an eigenvalue, a ratio or a sum of exponents, in a proof of convexity.
CONVEXITY_ROUNDING = 10 * SOLVE_ERROR
# A sparse Hessian counts as semidefinite if it can be factored once this share of its diagonal is added.
SEMIDEFINITE_SHIFT = 1e-11
# In the solution of the defining equalities, a weight below this share of the largest is a rounded zero.
DEFINITION_ZERO_WEIGHT = SOLVE_ERROR / 10
# In a comparison or a floor of integers, a coefficient such as 0.1 or 1/3 stands for a fraction up to this denominator.
MAX_COEFFICIENT_DENOMINATOR = 1_000_000
# In a Farkas certificate, a smaller coefficient of an unbounded variable counts as zero. This is below the solvers'
# tolerance, so that a system which they find infeasible can pass the check.
FARKAS_ZERO_COEFFICIENT = FEASIBILITY_TOL / 10
# A direction counts as a ray of descent only with this slope, so that it cannot descend by violating constraints.
MIN_RAY_DESCENT = 10 * FEASIBILITY_TOL

# ---- Interval arithmetic and overflow ----

# The relative amount by which each interval is widened. NumPy's functions err by a few units in the last place.
OUTWARD_ROUNDING = 2 * MACHINE_EPSILON
# Intervals end here where a variable has no bound.
INTERVAL_INFINITY = 1e30
# An interval that is nearer to zero than this counts as zero.
INTERVAL_ZERO = 1e-30
# Beyond INTERVAL_INFINITY, only the points at these distances are tried.
FAR_SAMPLE_DISTANCES = INTERVAL_INFINITY ** np.arange(2, 10)
# A gain at one of those points counts only if it is this many times its rounding error.
FAR_GAIN_MARGIN = 1e3
# A cost must still fall at each of these distances to count as falling for ever. 3·x^0.99 − x turns only at 1e47.
UNBOUNDED_RAY_DISTANCES = INTERVAL_INFINITY ** np.array([0.5, 1, 2, 4, 9])
# This replaces a positive end that would underflow, because the product of zero and infinity is taken as zero.
UNDERFLOW_FLOOR = 1e-100
# No smaller exponent is taken to overflow. The cube of exp(200), which a second derivative may contain, is finite.
MAX_SAFE_EXPONENT = 200.0
# An exponential with a smaller exponent, divided by one that has overflowed, is as good as zero.
MAX_NEGLIGIBLE_EXPONENT = 50.0

# ---- Feasibility of a point ----

# A constraint may be violated by this share of its continuous terms.
CONSTRAINT_TOL = 1e-6
# Repairing a violation changes a cost by at most this many times Newton's estimate, which is too low by a factor of
# k at a root of order k.
REPAIR_MARGIN = 10.0
# A constraint in fixed variables alone may be violated by this share of its terms, as another solver may leave it.
FIXED_CONSTRAINT_TOL = 1e-7
# A value within this relative distance of its bound is at the bound.
BOUND_TOL = 10 * SOLVE_ERROR
# A constraint in which unfixed variables could make up for an error gets only this share of its fixed terms.
FIXED_TERM_TOL = BOUND_TOL
# In a point that the user gives, an integer may be this far from an integral value.
INTEGRALITY_TOL = 1e-6
# In such a point, a defined or fixed variable may be this far from its proper value. The test is relative above 1.
DEFINITION_TOL = 1e-6

# ---- The regret that is allowed ----

# The default of the option `tol`. Up to it, any gain from changing an integer refutes a point.
DEFAULT_TOL = 1e-6
# The least `tol`. Below it, a regret cannot be told from the error in the point.
MIN_TOL = 10 * SOLVE_ERROR
# The relative error in a variable's stored value. A gain that a move of this length explains is rounding error.
POSITION_ERROR = 4 * ROUNDING_ERROR
# Near zero, a variable's size is at least this share of its unit, so that a move of `tol` of it exceeds SOLVE_ERROR.
MIN_SIZE = SOLVE_ERROR / DEFAULT_TOL
# Below this share of its unit, a value says nothing of its variable's size.
MIN_RESOLVED_VALUE = 1e-3
# Under equality constraints, the objective scale is capped at this multiple of what a typical feasible move changes.
MAX_PAYOFF_TO_VARIATION = 10.0
# For a zero payoff, a bound's accuracy is scaled by the least change that moving one variable makes in the cost. If
# that exceeds the change in the cost's smallest term by this factor, a penalty has inflated it, and the latter is used.
MAX_SUBSTITUTE_SCALE_RATIO = 100.0
# In a bimatrix game, a constant of this many times the payoffs' differences is set apart, lest it widen the tolerance.
PAYOFF_CONSTANT_RATIO = 100.0
# A larger unit for a variable must follow from equations, since a huge bound or limit may stand for none.
MAX_ESTIMATED_UNIT = 2e4
# A variable whose range is wider than this is treated as unbounded.
UNBOUNDED_RANGE = 1e8
# Where a variable is larger, an expanded quadratic can grow while the gains do not, so the objective scale is capped.
LARGE_VALUE = 100.0
# A point is diverging if a player would still move a variable with a wide range by this much.
DIVERGENCE_STEP = 1e-6
# A regret below this share of the objective scale is as small as the arithmetic allows.
EXACT_REGRET = 1e-10
# A market's residual below this share of its tolerance is as small as the arithmetic allows.
EXACT_CLEARING = 1e-5

# ---- Where rounding error can hide a gain, so that no claim is made ----

# Where a variable is larger, a payoff that is small beside its terms is lost in their rounding error.
CANCELLATION_DISTANCE = 1e9
# Where a variable is larger, rounding error hides a short move whatever the payoff.
MAX_RESOLVED_VALUE = 1e13
# In the test for cancellation, a variable is taken to move by at most this multiple of its size.
CANCELLATION_MOVE = 10.0
# In a proof of convexity, a squared coupling term counts for at most this many times the others.
MAX_COUPLING_RATIO = 1e5

# ---- Bounds on a player's gain ----

# A route may leave this share of the tolerance between its best strategy and its bound.
ROUTE_GAP_SHARE = 0.2
# A KKT residual counts as zero only if it gains at most this share of the tolerance over its variable's size.
ZERO_RESIDUAL_SHARE = 1e-2
# A deviation within this share of each variable's size of a nonlinear constraint needs no further projection.
PROJECTION_TOL = 100 * FEASIBILITY_TOL
# Two constraints count as parallel if their coefficients are proportional to this many digits.
PARALLEL_CONSTRAINT_DIGITS = 14
# Two linear forms in a separable Lagrangian count as one if they are proportional to this many digits.
PARALLEL_FORM_DIGITS = 13
# A bound on a ratio is used only while its denominator varies by less than this factor, which magnifies the errors.
MAX_DENOMINATOR_RATIO = 1e4
# The bound from a linear relaxation must be within this share of the payoff, since any gain by an integer refutes.
LP_RELAXATION_GAP = 100 * SOLVE_ERROR
# The active constraints of a face, each of unit size, are dependent if they have a smaller singular value.
FACE_RANK_TOL = 1e-11
# A face with this condition number loses half of its digits, so its stationary point is refined.
FACE_MAX_CONDITION = 1e5
# In branch and bound on a box, interior variables need eigenvalues above this share of the Hessian's largest entry.
BOX_MIN_EIGENVALUE = 1e-13
# A strategy of a finite game that violates a constraint by less than this share of its terms is kept for a closer look.
STRATEGY_SET_TOL = 200 * ROUNDING_ERROR

# ---- The numerical range in which a global solver's bound counts ----

# The least coefficient, which is ten times what SCIP drops.
SOLVER_MIN_COEFFICIENT = 1e-8
# The largest coefficient. Its rounding error nears the feasibility tolerance.
SOLVER_MAX_COEFFICIENT = 1e8
# A term that never exceeds this may have any coefficient, since dropping it does no harm.
SOLVER_NEGLIGIBLE_TERM = 1e-8
# A smaller coefficient is what is left where two of order 1 cancel, and counts as zero.
SOLVER_ZERO_COEFFICIENT = 1e-14
# The largest value of a nonlinear term or of its operands.
SOLVER_MAX_VALUE = 1e7
# The least divisor, or argument of a logarithm, which is ten times the feasibility tolerance.
SOLVER_MIN_DIVISOR = 1e-6
# The absolute gap at which HiGHS ends a mixed-integer program. It is HiGHS's own default.
HIGHS_MIP_GAP = 1e-6
# SCIP's "infeasible" is confirmed by a second solve, with this looser feasibility tolerance.
SCIP_CONFIRMATION_TOL = 10 * MIP_FEASIBILITY_TOL
# For a linear payoff in integers alone, a solver's bound may leave this share of the payoff open.
INTEGER_SOLVER_GAP = 10 * FEASIBILITY_TOL
# The linear cost of a variable at its bound is lowered to this many times the payoff. That relaxes the problem.
MAX_PENALTY_COEFFICIENT = 1e4
# A solver that reports a gain of this many times the tolerance, at a point that cannot be repaired, proves nothing.
UNREPAIRED_GAIN_MARGIN = 100.0
# A cost whose bound must be precise is multiplied by this, since a solver's tolerances are absolute.
SOLVER_COST_MAGNIFICATION = 1e3
# In the rescaled game, where costs are of order 1, a smaller payoff than this is a poor guide to what can be gained.
VANISHING_PAYOFF = 1e-4

# ---- Strict local optima ----

# The values of ρ that are tried in H + ρG'G, where the Hessian H has 1 as its largest entry.
LOCAL_PENALTY_WEIGHTS = (1e2, 1e5, 1e8)
# The least eigenvalue that this matrix must have.
LOCAL_MIN_CURVATURE = 1e-9
# Newton's step to the optimum may be at most this share of each variable's size.
LOCAL_MAX_STEP = 1e-5
# That step may change the multiplier of an active bound or constraint by at most this share.
LOCAL_MAX_MULTIPLIER_CHANGE = 0.1
# The gradient is compared on both sides of the point, at this share of each variable's size.
LOCAL_KINK_DISTANCE = 1e-7
# If it differs by more than this share of the largest curvature, the point is at a kink.
LOCAL_KINK_JUMP = 1e-3

# ---- Multipliers and sensitivities ----

# A bound within this share of its variable's size counts as active.
ACTIVE_TOL = 1e-6
# A stationarity condition holds if its residual is below this share of its own terms.
STATIONARITY_TOL = 1e-5
# This stands for an infinite derivative, as of √x at 0.
INFINITE_GRADIENT = 1e12
# For a sensitivity, a constraint within this share of the variables' sizes is active. Newton's method gets far nearer.
SENSITIVITY_ACTIVE_TOL = 1e-9
# There, a multiplier that contributes less than this share of a stationarity condition's terms is zero.
SENSITIVITY_ZERO_MULTIPLIER = 1e-7
# A derivative below this share of the largest is the error of the linear solve, or of finite differences.
SENSITIVITY_ZERO_CHANGE = 1e-6
# Newton's method may move the certified point by this share of each variable's size before it is differentiated.
SENSITIVITY_MAX_POLISH = 1e-2
# A kink within this share of each variable's size is at the point, so that there is no derivative.
SENSITIVITY_KINK_DISTANCE = 1e-7
# A derivative is rejected if an error exceeds this share of its largest entry.
MAX_DIFFERENCE_ERROR = 1e-4

# ---- Lists of equilibria, and the best one ----

# Two equilibria are one if each variable differs by less than this share of its size.
DISTINCT_TOL = 1e-5
# Regret grows so slowly that an unpolished point this far from an equilibrium can be a copy of it.
UNPOLISHED_COPY_DISTANCE = 3e-2
# An unpolished point is ranked as if each variable were worse by this share of its size.
UNPOLISHED_HANDICAP = 1e-2
# A game is strongly monotone if the least eigenvalue of its symmetric part exceeds this share of the largest entry.
MONOTONE_MIN_EIGENVALUE = 1e-9
# The relative error in a continuous value that a linear or quadratic program gives for the upper-level objective.
UPPER_OBJECTIVE_POINT_ERROR = FEASIBILITY_TOL / 10
# The relative rounding error in that objective, which may be a long sum.
UPPER_OBJECTIVE_ROUNDING = 16 * ROUNDING_ERROR
# A node is pruned if its bound is within this share of the optimality gap. The rest covers the final comparison.
PRUNING_GAP_SHARE = 0.5

# ---- The active-set tree ----
# It branches on which constraints are active. A leaf is the polyhedron of the KKT points with one active set.

# A face is ruled out by an eigenvalue below minus this share of the Hessian's largest entry.
TREE_NEGATIVE_CURVATURE = 1e-9
# In that test, the constraints that may be active have a null vector where a singular value is below this.
TREE_RANK_TOL = 1e-14
# The constraints that a move to the other bound, or by one unit, must not gain are relaxed by this, to keep ties.
TREE_STEP_SLACK = 100 * LP_ERROR
# In a leaf, a deviation that violates a constraint by less than this counts as feasible.
LEAF_DEVIATION_TOL = LP_ERROR
# In a leaf, a smaller gain may be the linear program's error, and so refutes nothing.
LEAF_MIN_GAIN = 10 * LP_ERROR
# A leaf's cuts are relaxed by this share of the objective scale: far above that error, and below the default `tol`.
LEAF_CUT_SLACK = 3 * LEAF_MIN_GAIN
# A leaf's equalities have a null vector where a singular value is below this, since they hold only so well.
LEAF_RANK_TOL = FEASIBILITY_TOL
# A shorter normal of a cut, or a smaller difference between two cuts, is rounding error.
LEAF_ZERO_NORMAL = 1e-11
# A unit direction of a leaf that moves the variables by less than this moves only the multipliers.
LEAF_ZERO_DIRECTION = 1e-12
# An eigenvalue of a gain's Hessian that is smaller in size counts as zero.
LEAF_ZERO_CURVATURE = 1e-13
# In the bound on a node's objective, an eigenvalue below this share of the largest is dropped, which lowers the bound.
NODE_ZERO_CURVATURE = 1e-11
# In that bound, a constraint with a shorter normal is dropped, which lowers it too.
NODE_ZERO_NORMAL = 1e-11
# That bound allows for a move of this length along a residual that counts as zero.
NODE_RESIDUAL_RADIUS = 1e3
# Where an objective is bounded, cuts are relaxed only by this share, since what they let through lowers the bound.
BEST_FIRST_CUT_SLACK = 2 * LP_ERROR

# ---- The other exact searches ----
# A master problem seeks a feasible point that meets every cut so far. A cut says that one deviation must not gain.

# A table of payoffs rules a profile out only for a gain of this many times its rounding error.
TABLE_GAIN_MARGIN = 100.0
# The interval search drops a box only for a gain, or a market's imbalance, of this share of the terms.
INTERVAL_SEARCH_MARGIN = 10 * SOLVE_ERROR
# A cut in a master problem is tight at the equilibrium whose best response made it, so it is relaxed by this share.
MASTER_CUT_SLACK = 100 * MIP_FEASIBILITY_TOL
# In the cutting-plane master, a deviation that violates a constraint by less than this counts as feasible.
MASTER_DEVIATION_TOL = MIP_FEASIBILITY_TOL
# Branch and cut rules a point out only for a gain of this share of the gain's terms.
MASTER_MIN_GAIN = 1000 * ROUNDING_ERROR
# There, a coefficient below this share of a cut's largest is moved into its constant.
MASTER_MIN_COEFFICIENT = 1e-6
# A constraint or a cut whose terms exceed one coefficient by this factor is left out. SCIP's tolerance is relative.
MASTER_MAX_TERM_RATIO = 1e6
# SCIP's bound on the upper-level objective is lowered by this share of its largest coefficient.
MASTER_BOUND_SLACK = 10 * MIP_FEASIBILITY_TOL
