"""A linear program in binaries that every equilibrium of a bounded integer game satisfies, and that cuts tighten.

Each cut says that some deviation gains nothing, or is not feasible. The ways in which it can fail to be feasible are
*escapes*: 0-1 terms that may be 1 only where a variable or a row is too near to its limit for the step.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, pairwise, product
from math import prod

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

CLAUSE_VARIABLES = 4  # a gain in so few binaries is ruled out case by case, which is far stronger than a big-M
LEVELS_SHARE, MOST_LEVELS = 4, 24  # a row gets a level for every so many of its coefficients


class IntegerMaster:
    def __init__(self, game: Game, cut_off: Callable[[Array], None]) -> None:
        # The program's variables count from the lower bounds, since a solver's tolerances are relative.
        self._game, self._reach = game, game.ub - game.lb
        self.program = LazyProgram(np.zeros(game.n), self._reach, lambda above: cut_off(above + game.lb))
        self._x = [above + low for above, low in zip(self.program.x, game.lb.tolist())]
        self._rows = rows = Constraints(
            *tighten_big_m(
                game.constraints.A, game.constraints.lower, game.constraints.upper, game.lb, game.ub, game.integer
            ),
            game.constraints.owner,
        )
        # A row that a solver could misread is left out. The judge then rejects the points that break it, one by one.
        positions, _, slopes = entries(rows.A)
        self._is_plain = np.ones(len(rows), bool)
        self._is_plain[positions[(abs(rows.A) @ self._reach)[positions] > MASTER_MAX_TERM_RATIO * np.abs(slopes)]] = (
            False
        )
        plain = np.flatnonzero(self._is_plain)
        self.program.require(self.program.products(rows.A[plain], self._x), rows.lower[plain], rows.upper[plain])
        self._lb, self._ub = game.lb.tolist(), game.ub.tolist()
        self._at_least = [self._thresholds(i) for i in range(game.n)]
        self._products: dict[Monomial, Term] = {(): 1.0} | {(i,): x for i, x in enumerate(self._x)}
        self._levels = dict(self._row_levels())

    def _require(self, expression: Term, upper: float = 0.0) -> None:
        self.program.require([expression], [-np.inf], [upper])

    def _sum(self, terms: list[Term]) -> Term:
        return sum(terms, 0.0) if all(isinstance(t, float) for t in terms) else self.program.scip.quicksum(terms)

    def _chain(self, count: int) -> list[Term]:
        """Binaries, each of which implies those before it."""
        chain = [self.program.model.addVar(vtype="B") for _ in range(count)]
        for first, second in pairwise(chain):
            self._require(second - first)
        return chain

    def _thresholds(self, i: int) -> list[Term]:
        """[x ≥ lb + 1], [x ≥ lb + 2], and so on."""
        above, count = self.program.x[i], int(self._ub[i] - self._lb[i])
        if count <= 1:
            return [above] * count
        chain = self._chain(count)
        self.program.require([above - self._sum(chain)], [0.0], [0.0])
        return chain

    def _row_levels(self) -> Iterator[tuple[tuple[int, float], tuple[Array, list[Term]]]]:
        """For each side of an inequality: some falling amounts, and for each a binary that says less room is left."""
        game, rows = self._game, self._rows
        for r in np.flatnonzero(rows.lower < rows.upper).tolist():
            _, _, slopes = entries(rows.A[[r]])
            for sign, limit in ((1.0, rows.upper[r]), (-1.0, -rows.lower[r])):
                (least,), (most,) = activity_range(sign * rows.A[[r]], game.lb, game.ub)
                if most <= limit or not len(slopes):
                    continue
                amounts = np.unique(np.abs(slopes))[::-1]
                amounts = amounts[:: max(min(LEVELS_SHARE, len(amounts) // 4), -(-len(amounts) // MOST_LEVELS), 1)]
                # A row with whole coefficients and limit is broken by 1 or not at all.
                numbers = np.r_[slopes, limit] * game.units.constraints[r]
                margin = 1 / game.units.constraints[r] if (numbers == np.round(numbers)).all() else 0.0
                if self._is_plain[r]:
                    chain, rises = (
                        self._chain(len(amounts)),
                        np.diff(np.r_[least, np.maximum(limit - amounts + margin, least)]),
                    )
                    body = self.program.products(sign * rows.A[[r]], self._x)[0]
                    self._require(self._sum([rise * u for rise, u in zip(rises.tolist(), chain)]) - body, -least)
                    yield (r, sign), (amounts, chain)
                else:
                    yield (r, sign), (amounts[:0], [])

    def lift(self, monomials: list[Monomial]) -> None:
        """Give these products of binaries variables of their own, and so all their factors. Before the search only."""
        covered: set[Monomial] = set()
        for monomial in sorted(set(monomials), key=lambda monomial: (-len(monomial), monomial)):
            if len(monomial) < 2 or monomial in covered:
                continue
            subsets = [subset for count in range(len(monomial) + 1) for subset in combinations(monomial, count)]
            covered.update(subsets)
            self._products |= {s: self.program.model.addVar(ub=1.0) for s in subsets if s not in self._products}
            # The share of each setting of the factors, by inclusion and exclusion, is not negative: the convex hull.
            for ones in subsets[:-1]:
                above = [subset for subset in subsets if set(ones) <= set(subset)]
                self._require(self.linear({subset: -((-1.0) ** (len(subset) - len(ones))) for subset in above}))

    def not_lifted(self, monomials: list[Monomial]) -> list[Monomial]:
        return [monomial for monomial in monomials if monomial not in self._products]

    def legible(self, polynomial: Polynomial) -> tuple[float, Polynomial, float]:
        """Its largest coefficient; and in that unit, the terms that a solver can resolve and the least of the rest."""
        unit = max(abs(value) for monomial, value in polynomial.items() if monomial)
        kept = {m: value / unit for m, value in polynomial.items() if m and abs(value) >= MASTER_MIN_COEFFICIENT * unit}
        return unit, kept, sum(min(self._ends(m, value / unit)) for m, value in polynomial.items() if m not in kept)

    def _ends(self, monomial: Monomial, value: float) -> list[float]:
        return [value * prod(ends[i] for i in monomial) for ends in (self._lb, self._ub)]

    def linear(self, polynomial: Polynomial) -> Term:
        return self._sum([value * self._products[monomial] for monomial, value in polynomial.items()])

    def escapes(self, k: int, step: Array) -> list[Term] | None:
        """Of a step of this player, in all variables. None if they cannot be told apart from the other points."""
        game, escapes = self._game, []
        for i in np.flatnonzero(step).tolist():
            at_least, length = self._at_least[i], int(abs(step[i]))
            if length > len(at_least):
                return None
            escapes.append(at_least[-length] if step[i] > 0 else 1.0 - at_least[length - 1])
        rows = game.constraints_of(k)
        changes = (self._rows.A @ step)[rows]
        for r, change in zip(rows[changes != 0].tolist(), changes[changes != 0].tolist()):
            if game.constraints.lower[r] == game.constraints.upper[r]:
                return None
            if (levels := self._levels.get((r, np.sign(change)))) is not None:
                if not (count := int((levels[0] >= abs(change)).sum())):
                    return None
                escapes.append(levels[1][count - 1])
        return escapes

    def forbid(self, gain: Polynomial, error: float, escapes: list[Term]) -> None:
        """The gain is at most its error, unless there is an escape. A cut that a solver could misread is left out."""
        variables = sorted({i for monomial, value in gain.items() if value for i in monomial})
        if len(variables) <= CLAUSE_VARIABLES and all(self._ub[i] - self._lb[i] == 1 for i in variables):
            for differences in self._gainful_cases(gain, error, variables):
                self._require(-self._sum(escapes + differences), -1.0)
            return
        unit, kept, least = self.legible(gain)
        most = sum(max(self._ends(monomial, value)) for monomial, value in kept.items())
        limit = MASTER_CUT_SLACK + error / unit - least
        if (
            limit < most
            and sum(abs(value) * self._reach[list(m)].prod() for m, value in kept.items()) <= MASTER_MAX_TERM_RATIO
        ):
            self._require(self.linear(kept) - max(most - limit, MASTER_CUT_SLACK) * self._sum(escapes), limit)

    def _gainful_cases(self, gain: Polynomial, error: float, variables: list[int]) -> Iterator[list[Term]]:
        """For each least setting of some of the variables that makes the gain certain: the ways to differ from it."""
        pays = {}
        for bits in product((0, 1), repeat=len(variables)):
            x = {i: self._lb[i] + bit for i, bit in zip(variables, bits)}
            pays[bits] = sum(value * prod(x[i] for i in monomial) for monomial, value in gain.items() if value) > error
        found: list[set[tuple[int, int]]] = []
        for count in range(len(variables) + 1) if any(pays.values()) else ():
            for places in combinations(range(len(variables)), count):
                for case in (set(zip(places, bits)) for bits in product((0, 1), repeat=count)):
                    is_certain = all(pays[bits] for bits in pays if all(bits[place] == bit for place, bit in case))
                    if is_certain and not any(smaller <= case for smaller in found):
                        found.append(case)
                        above = ((self._at_least[variables[place]][0], bit) for place, bit in sorted(case))
                        yield [1.0 - term if bit else term for term, bit in above]

    def require_order(self, lower: int, higher: int) -> None:
        """Of two variables with two values each, the first is at its upper one only if the second is."""
        self._require(self._at_least[lower][0] - self._at_least[higher][0])

    def exclude(self, x: Array) -> None:
        differences = []
        for at_least, position in zip(self._at_least, (x - self._game.lb).astype(int).tolist()):
            differences += at_least[position : position + 1]
            differences += [1.0 - at_least[position - 1]] if position else []
        self._require(-self._sum(differences), -1.0)
