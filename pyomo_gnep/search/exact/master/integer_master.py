"""The master problem of branch and cut: an integer linear program that every equilibrium of the game satisfies.

The game has bounded integer variables and linear constraints. The master starts with those constraints, and cuts are
added to it. Each cut says that some step of a player lowers its cost by nothing, or is infeasible:

    gain(x)  ≤  M · Σ literals,   where M is the largest value of the gain.

A *blocking literal* is a binary, or its complement, that may be 1 only where a bound or a constraint has too little
slack for the step. Three kinds of auxiliary variable make such cuts linear:

- each integer has a unary encoding, with a binary for each of x ≥ lb + 1, x ≥ lb + 2, and so on;
- each side of an inequality has slack indicators for some amounts δ_1 > δ_2 > ..., of which the j-th may be 1 only if
  the slack is at most δ_j;
- a product of binaries can be lifted, which gives it a variable of its own.

A polynomial is a dictionary from monomials to coefficients, and a monomial is a tuple of the indices of its variables.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, pairwise, product
from math import prod
from typing import NamedTuple

import numpy as np

from pyomo_gnep.algebra.activity import activity_range
from pyomo_gnep.algebra.matrices import Array, entries
from pyomo_gnep.expressions.polynomials import Monomial, Polynomial
from pyomo_gnep.games.constraints import Constraints
from pyomo_gnep.games.game import Game
from pyomo_gnep.subsolvers.numerical_range import tighten_big_m
from pyomo_gnep.subsolvers.scip import Term
from pyomo_gnep.subsolvers.scip_lazy import LazyProgram
from pyomo_gnep.thresholds import MASTER_CUT_SLACK, MASTER_MAX_TERM_RATIO, MASTER_MIN_COEFFICIENT

# A gain in up to this many binaries is ruled out by clauses, case by case, which is far stronger than a big-M.
MAX_CLAUSE_VARIABLES = 4
# A long constraint gets one slack indicator for this many of its distinct coefficients.
COEFFICIENTS_PER_SLACK_INDICATOR = 4
# Each side of a constraint gets at most this many slack indicators.
MAX_SLACK_INDICATORS = 24


class _SlackIndicators(NamedTuple):
    """Decreasing amounts of slack, each with a binary that may be 1 only if no more slack than that is left."""

    amounts: Array
    binaries: list[Term]


class IntegerMaster:
    """Builds the program and its cuts. SCIP calls `cut_off` with each integral point, which must then be removed."""

    def __init__(self, game: Game, cut_off: Callable[[Array], None]) -> None:
        self._game, self._widths = game, game.ub - game.lb
        self._lb, self._ub = game.lb.tolist(), game.ub.tolist()
        # The program's variables are x − lb, since a solver's tolerances are relative.
        self.program = LazyProgram(np.zeros(game.n), self._widths, lambda shifted: cut_off(shifted + game.lb))
        self._x = [shifted + lb for shifted, lb in zip(self.program.x, self._lb)]

        given = game.constraints
        tightened = tighten_big_m(given.A, given.lower, given.upper, game.lb, game.ub, game.integer)
        self._constraints = constraints = Constraints(*tightened, given.owner)
        # A badly scaled constraint is left out. The certifier then rejects the points that violate it, one by one.
        rows, _, coefficients = entries(constraints.A)
        is_too_small = (abs(constraints.A) @ self._widths)[rows] > MASTER_MAX_TERM_RATIO * np.abs(coefficients)
        self._is_well_scaled = np.ones(len(constraints), bool)
        self._is_well_scaled[rows[is_too_small]] = False
        kept = np.flatnonzero(self._is_well_scaled)
        bodies = self.program.linear_expressions(constraints.A[kept], self._x)
        self.program.add_constraints(bodies, constraints.lower[kept], constraints.upper[kept])

        self._unary = [self._unary_encoding(i) for i in range(game.n)]
        self._lifted: dict[Monomial, Term] = {(): 1.0} | {(i,): x for i, x in enumerate(self._x)}
        self._slack_indicators = dict(self._add_slack_indicators())

    def _require_at_most(self, expression: Term, upper: float = 0.0) -> None:
        self.program.add_constraints([expression], [-np.inf], [upper])

    def _require_any(self, literals: list[Term]) -> None:
        self._require_at_most(-self._sum(literals), -1.0)

    def _sum(self, terms: list[Term]) -> Term:
        return sum(terms, 0.0) if all(isinstance(t, float) for t in terms) else self.program.scip.quicksum(terms)

    def _ordered_binaries(self, count: int) -> list[Term]:
        """Add and return binaries u_1 ≥ u_2 ≥ ..., so that each implies those before it."""
        binaries = [self.program.model.addVar(vtype="B") for _ in range(count)]
        for first, second in pairwise(binaries):
            self._require_at_most(second - first)
        return binaries

    def _unary_encoding(self, i: int) -> list[Term]:
        """Return the binaries that say x_i ≥ lb + 1, x_i ≥ lb + 2, and so on up to ub."""
        shifted, count = self.program.x[i], int(self._ub[i] - self._lb[i])
        if count <= 1:
            return [shifted] * count
        binaries = self._ordered_binaries(count)
        self.program.add_constraints([shifted - self._sum(binaries)], [0.0], [0.0])
        return binaries

    def _add_slack_indicators(self) -> Iterator[tuple[tuple[int, float], _SlackIndicators]]:
        """Yield the indicators for each side of an inequality that can be violated, keyed by constraint and sign.

        The sign is 1 for an upper limit and −1 for a lower one, so that each side reads sign·a'x ≤ limit. The amounts
        are some of the sizes of its coefficients, which are the changes that unit steps make.
        """
        game, constraints = self._game, self._constraints
        for r in np.flatnonzero(constraints.lower < constraints.upper).tolist():
            _, _, coefficients = entries(constraints.A[[r]])
            for sign, limit in ((1.0, constraints.upper[r]), (-1.0, -constraints.lower[r])):
                (min_value,), (max_value,) = activity_range(sign * constraints.A[[r]], game.lb, game.ub)
                if max_value <= limit or not len(coefficients):
                    continue
                amounts = np.unique(np.abs(coefficients))[::-1]
                usual_stride = min(COEFFICIENTS_PER_SLACK_INDICATOR, len(amounts) // 4)
                min_stride = -(-len(amounts) // MAX_SLACK_INDICATORS)  # This rounds up.
                amounts = amounts[:: max(usual_stride, min_stride, 1)]
                if not self._is_well_scaled[r]:
                    yield (r, sign), _SlackIndicators(amounts[:0], [])
                    continue
                # A constraint whose data are integral in the user's units is violated by 1 or not at all.
                data = np.r_[coefficients, limit] * game.units.constraints[r]
                margin = 1 / game.units.constraints[r] if (data == np.round(data)).all() else 0.0
                # With the first j binaries at 1, the increments add up to require sign·a'x ≥ limit − δ_j + margin.
                binaries = self._ordered_binaries(len(amounts))
                increments = np.diff(np.r_[min_value, np.maximum(limit - amounts + margin, min_value)])
                body = self.program.linear_expressions(sign * constraints.A[[r]], self._x)[0]
                required = self._sum([increment * u for increment, u in zip(increments.tolist(), binaries)])
                self._require_at_most(required - body, -min_value)
                yield (r, sign), _SlackIndicators(amounts, binaries)

    def lift(self, monomials: list[Monomial]) -> None:
        """Give a variable to each of these products of binaries, and to each product of some of its factors.

        This must be done before SCIP starts its search.
        """
        covered: set[Monomial] = set()
        for monomial in sorted(set(monomials), key=lambda monomial: (-len(monomial), monomial)):
            if len(monomial) < 2 or monomial in covered:
                continue
            subsets = [subset for count in range(len(monomial) + 1) for subset in combinations(monomial, count)]
            covered.update(subsets)
            self._lifted |= {s: self.program.model.addVar(ub=1.0) for s in subsets if s not in self._lifted}
            # By inclusion and exclusion, Σ_{T ⊇ S} (−1)^(|T| − |S|) x_T is 1 if exactly the factors in S are 1, and
            # otherwise 0. Requiring that none of these sums is negative gives the convex hull of the products.
            for ones in subsets[:-1]:
                supersets = [subset for subset in subsets if set(ones) <= set(subset)]
                negated_sum = {subset: -((-1.0) ** (len(subset) - len(ones))) for subset in supersets}
                self._require_at_most(self.linearised(negated_sum))

    def not_lifted(self, monomials: list[Monomial]) -> list[Monomial]:
        return [monomial for monomial in monomials if monomial not in self._lifted]

    def clean_coefficients(self, polynomial: Polynomial) -> tuple[float, Polynomial, float]:
        """Scale a polynomial to a largest coefficient of 1, and drop the terms that are too small for a solver.

        Return the scale, the kept terms, and the minimum of the constant and the dropped terms. Within the bounds,
        polynomial ≥ scale·(kept + minimum).
        """
        scale = max(abs(value) for monomial, value in polynomial.items() if monomial)
        smallest = MASTER_MIN_COEFFICIENT * scale
        kept = {m: value / scale for m, value in polynomial.items() if m and abs(value) >= smallest}
        min_dropped = sum(min(self._extremes(m, value / scale)) for m, value in polynomial.items() if m not in kept)
        return scale, kept, min_dropped

    def _extremes(self, monomial: Monomial, coefficient: float) -> list[float]:
        """Return a term's values at the lower and the upper bounds: its extremes, if it is linear or in binaries."""
        return [coefficient * prod(bounds[i] for i in monomial) for bounds in (self._lb, self._ub)]

    def linearised(self, polynomial: Polynomial) -> Term:
        """Return a polynomial as a linear expression of the program. Its products must have been lifted."""
        return self._sum([value * self._lifted[monomial] for monomial, value in polynomial.items()])

    def blocking_literals(self, k: int, step: Array) -> list[Term] | None:
        """Return literals of which one can be 1 wherever this step of player k is infeasible.

        The step has an entry for every variable of the game. None means that it gives no cut: it is never feasible, or
        it changes a constraint by more than any slack indicator covers.
        """
        game, literals = self._game, []
        for i in np.flatnonzero(step).tolist():
            unary, length = self._unary[i], int(abs(step[i]))
            if length > len(unary):
                return None
            literals.append(unary[-length] if step[i] > 0 else 1.0 - unary[length - 1])
        constraints = game.constraints_of(k)
        changes = (self._constraints.A @ step)[constraints]
        for r, change in zip(constraints[changes != 0].tolist(), changes[changes != 0].tolist()):
            if game.constraints.lower[r] == game.constraints.upper[r]:
                return None
            if (indicators := self._slack_indicators.get((r, np.sign(change)))) is not None:
                # Take the indicator of the smallest amount that is at least the change.
                if not (count := int((indicators.amounts >= abs(change)).sum())):
                    return None
                literals.append(indicators.binaries[count - 1])
        return literals

    def forbid_gain(self, gain: Polynomial, error: float, literals: list[Term]) -> None:
        """Require that the gain is at most its rounding error, unless one of the blocking literals is 1.

        A cut that is redundant, or too badly scaled for a solver, is left out.
        """
        variables = sorted({i for monomial, value in gain.items() if value for i in monomial})
        if len(variables) <= MAX_CLAUSE_VARIABLES and all(self._ub[i] - self._lb[i] == 1 for i in variables):
            for clause in self._no_gain_clauses(gain, error, variables):
                self._require_any(literals + clause)
            return
        scale, kept, min_dropped = self.clean_coefficients(gain)
        max_kept = sum(max(self._extremes(monomial, value)) for monomial, value in kept.items())
        limit = MASTER_CUT_SLACK + error / scale - min_dropped
        magnitude = sum(abs(value) * self._widths[list(monomial)].prod() for monomial, value in kept.items())
        if limit < max_kept and magnitude <= MASTER_MAX_TERM_RATIO:
            big_m = max(max_kept - limit, MASTER_CUT_SLACK)
            self._require_at_most(self.linearised(kept) - big_m * self._sum(literals), limit)

    def _no_gain_clauses(self, gain: Polynomial, error: float, variables: list[int]) -> Iterator[list[Term]]:
        """Yield a clause against each minimal assignment of some of these two-valued variables that ensures a gain.

        The clause lists the literals that say that one of the variables differs from that assignment.
        """
        has_gain = {}
        for bits in product((0, 1), repeat=len(variables)):
            x = {i: self._lb[i] + bit for i, bit in zip(variables, bits)}
            total = sum(value * prod(x[i] for i in monomial) for monomial, value in gain.items() if value)
            has_gain[bits] = total > error
        if not any(has_gain.values()):
            return
        # An assignment is a set of pairs of a position in `variables` and a bit. Smaller ones are tried first.
        minimal: list[set[tuple[int, int]]] = []
        for count in range(len(variables) + 1):
            for positions in combinations(range(len(variables)), count):
                for assignment in (set(zip(positions, bits)) for bits in product((0, 1), repeat=count)):
                    completions = (bits for bits in has_gain if all(bits[j] == bit for j, bit in assignment))
                    ensures_gain = all(has_gain[bits] for bits in completions)
                    if ensures_gain and not any(smaller <= assignment for smaller in minimal):
                        minimal.append(assignment)
                        binaries = ((self._unary[variables[j]][0], bit) for j, bit in sorted(assignment))
                        yield [1.0 - binary if bit else binary for binary, bit in binaries]

    def require_implication(self, i: int, j: int) -> None:
        """Require of two variables, with two values each, that x_i is at its upper bound only if x_j is."""
        self._require_at_most(self._unary[i][0] - self._unary[j][0])

    def exclude(self, x: Array) -> None:
        """Add a no-good cut, which says that some variable is above or below its value in x."""
        literals = []
        for unary, position in zip(self._unary, (x - self._game.lb).astype(int).tolist()):
            literals += unary[position : position + 1]
            literals += [1.0 - unary[position - 1]] if position else []
        self._require_any(literals)
