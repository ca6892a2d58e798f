"""The exact search of integer and nonlinear games, by a master problem on SCIP and best-response cuts.

The master asks for a feasible x on which no known response improves. If θ_k is player k's cost, a response y requires

    θ_k(x) ≤ θ_k(y, x_−k),   or y is infeasible against the rivals' strategies x_−k.

Each round solves the master, certifies its point, and adds a cut for each player who would deviate there. Where a
choice of the integers leaves only one possible equilibrium, that point is certified and the choice is excluded. Every
equilibrium satisfies every cut, so an infeasible master proves that there is none but those that were offered.

SCIP's "infeasible" counts only within the numerical range in which it is reliable, only if it holds both with and
without presolve, and only after the cross-check of cross_check.py.

`cutting_planes` is a source: a generator of test points, which yields None to let the other sources run. A `Verdict` is
what the certifier knows about a point, and a tape is a straight-line program that rebuilds a function in SCIP's terms.
"""

from dataclasses import replace

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.boxes import Boxes, combined_domain
from pyomo_gnep.expressions.enclosures import Domain, Enclosure
from pyomo_gnep.expressions.tape import Tape
from pyomo_gnep.search.candidates import Candidate, Points
from pyomo_gnep.search.exact.refutation import is_clearly_refuted
from pyomo_gnep.search.first_order.monotone import first_order_point, is_strongly_monotone
from pyomo_gnep.search.state import Search
from pyomo_gnep.subsolvers.scip import GlobalProgram, Term
from pyomo_gnep.thresholds import FEASIBILITY_TOL, MASTER_CUT_SLACK, MASTER_DEVIATION_TOL, SOLVER_MAX_COEFFICIENT

from .cross_check import cross_check_and_end

# Building a master problem counts as this much work, in nominal microseconds, for each variable.
MASTER_BUILD_WORK = 1000.0
# SCIP searches this many nodes before the other sources get a turn.
CUTTING_PLANE_NODES_PER_TURN = 300


def cutting_planes(search: Search) -> Points:
    """Run the search, unless the game has a function or a number that SCIP cannot take."""
    # The work is charged in advance, so that the other sources run before the master is built.
    search.clock.work += MASTER_BUILD_WORK * search.game.n
    yield None
    try:
        yield from _CuttingPlaneMaster(search).points()
    except Unsupported:
        return


class _CuttingPlaneMaster:
    """The master problem, with the cuts and the exclusions that have been added to it."""

    def __init__(self, search: Search) -> None:
        self._search, self._game = search, search.game
        game = search.game
        self._formulas = [search.certifier.oracles.formulas(k) for k in range(game.players)]
        self._responses: list[tuple[int, Array]] = []  # Each pair of a player and a strategy has given a cut.
        self._excluded: set[bytes] = set()
        constraints, variables = game.constraints.sparsity
        self._is_coupled = game.is_shared | game.depends_on_rivals
        # The master is rigorous while no cut can have removed an equilibrium. Whether a deviation is feasible changes
        # abruptly with a rival's continuous variable, and there a cut with any margin could remove one.
        self._is_rigorous = bool(game.integer[variables[self._is_coupled[constraints]]].all())
        # Strong monotonicity leaves at most one KKT point for each choice of the integers.
        self._is_monotone = not search.traits.allows_nonvariational and is_strongly_monotone(search)

        self._program = program = GlobalProgram(game.lb, game.ub, game.integer)
        linear = game.constraints.A.shape[0]
        program.add_linear_constraints(
            game.constraints.A, game.constraints.lower[:linear], game.constraints.upper[:linear]
        )
        if game.constraints.nonlinear is not None:
            bodies = program.tape_expressions(Tape(game.constraints.nonlinear.function), [program.x])[0]
            program.add_constraints(bodies, game.constraints.lower[linear:], game.constraints.upper[linear:])
        # Each player sees its rivals through parameters that are linear in x.
        self._parameters = [program.linear_expressions(matrix, program.x) for _, matrix in self._formulas]
        self._cost_variables: dict[int, Term] = {}

    def points(self) -> Points:
        """Solve and cut in rounds. If SCIP fails or a round cuts nothing off, end without yielding `Exhausted`."""
        search, clock, program = self._search, self._search.clock, self._program
        nodes = CUTTING_PLANE_NODES_PER_TURN
        while True:
            outcome = program.minimise(None, clock, clock.remaining / 4, solutions=1, totalnodes=nodes)
            while outcome.x is None and program.can_resume:
                yield None
                outcome = program.minimise(None, clock, clock.remaining / 4, totalnodes=program.nodes + nodes)
            program.reopen()
            if outcome.x is None:
                # Only an infinite bound shows infeasibility. Before any cut, that says the game has no feasible point,
                # which is not for this search to claim.
                if outcome.bound < np.inf or not (self._responses or self._excluded):
                    return
                if program.is_presolve_disabled:
                    yield from cross_check_and_end(search, self._excluded, self._is_rigorous)
                    return
                program.disable_presolve()  # The claim is made only if it also holds without presolve.
                continue
            x = self._game.clip(outcome.x)
            # This is the only possible equilibrium with the integers of x, or None if there may be several.
            unique = Candidate(x, is_polished=True) if self._game.integer.all() else None
            if unique is None and self._is_monotone:
                unique = first_order_point(search, x)
            verdict = search.certifier.certify(x if unique is None else unique.x)
            yield Candidate(x) if unique is None else replace(unique, is_claimed=not verdict.is_refuted)
            is_cut_off = self._add_cuts(verdict)
            if unique is not None and not (is_cut_off and self._game.integer.all()):
                is_cut_off = self._exclude_integers(verdict)
            if not is_cut_off:
                return

    def _add_cuts(self, verdict: Verdict) -> bool:
        """Add a cut for each new response that SCIP can take, and return whether any of them cuts the point off."""
        is_cut_off = False
        for k in verdict.deviators:
            response, slack = verdict.responses[k], MASTER_CUT_SLACK * max(verdict.tolerance.bound_scale[k], 1.0)
            y = np.where(self._game.integer[self._game.slices[k]], np.round(response.y), response.y)
            is_known = any(k == j and np.abs(y - other).max() < FEASIBILITY_TOL for j, other in self._responses)
            if not is_known and (y == response.y).all() and np.abs(y).max() < SOLVER_MAX_COEFFICIENT:
                self._add_cut(k, y, slack)
                self._is_rigorous &= self._is_always_defined(k, y)
                is_cut_off |= bool(response.gain > 2 * slack)
        return is_cut_off

    def _is_always_defined(self, k: int, y: Array) -> bool:
        """Test whether player k's cost and constraints are defined at y, whatever the rivals do within their bounds.

        SCIP drops the points at which a term is undefined, so a cut with such a term could remove an equilibrium.
        """
        game, (formulas, parameter_matrix) = self._game, self._formulas[k]
        if game.is_linear_quadratic or not len(y):
            return True
        box = Boxes.from_bounds(game.lb, game.ub, game.integer)
        strategy = [Enclosure.constant(value, game.n) for value in y[:, None]]
        terms, constraints = formulas.enclosures(strategy, box.linear_enclosures(dense(parameter_matrix)))
        return bool(combined_domain(terms + constraints, box)[0] <= Domain.EDGE)

    def _exclude_integers(self, verdict: Verdict) -> bool:
        """Exclude a choice of the integers, given the verdict on its only possible equilibrium.

        Return False if that choice was excluded already.
        """
        search, integers = self._search, verdict.x[self._game.integer] + 0.0  # Adding zero turns −0.0 into 0.0.
        is_infeasible = bool(verdict.violations and self._game.integer.all())
        self._is_rigorous &= verdict.is_equilibrium or is_infeasible or is_clearly_refuted(search.certifier, verdict)
        if integers.tobytes() in self._excluded:
            return False
        self._excluded.add(integers.tobytes())
        # One of these must be at most zero: some integer is below or above its present value.
        game, x, differences = self._game, self._program.x, []
        for i, value in zip(np.flatnonzero(game.integer).tolist(), integers.tolist()):
            differences += [x[i] - value + 1] if value > game.lb[i] else []
            differences += [value + 1 - x[i]] if value < game.ub[i] else []
        self._program.add_disjunction(differences)
        return True

    def _add_cut(self, k: int, y: Array, slack: float) -> None:
        """Require that player k gains at most `slack` by moving to y, or that y is infeasible."""
        program, tape = self._program, self._formulas[k][0].tape
        self._responses.append((k, y))
        self._search.clock.work += 500 + 20 * self._game.n
        if k not in self._cost_variables:
            own = program.x[self._game.slices[k]]
            cost = sum(program.tape_expressions(tape, [own, self._parameters[k]])[0])
            self._cost_variables[k] = program.epigraph_variable(cost)
        terms, nonlinear = program.tape_expressions(tape, [y.tolist(), self._parameters[k]])
        excess_gain = self._cost_variables[k] - sum(terms) - slack
        program.add_disjunction([excess_gain, *self._infeasibility_conditions(k, y, nonlinear)])

    def _infeasibility_conditions(self, k: int, y: Array, nonlinear: list[Term]) -> list[Term]:
        """Return expressions in x, one of which is at most zero where the rivals make y infeasible for player k.

        `nonlinear` holds the bodies of the player's nonlinear constraints at y.
        """
        game, program, constraints = self._game, self._program, self._game.constraints_of(k)
        if not self._is_coupled[constraints].any():
            return []
        deviation = list(program.x)
        deviation[game.slices[k]] = y.tolist()
        A = dense(game.constraints.A[constraints[constraints < game.constraints.A.shape[0]]])
        bodies = program.linear_expressions(A, deviation) + nonlinear
        conditions = []
        for position, (r, body) in enumerate(zip(constraints.tolist(), bodies)):
            if isinstance(body, float):
                continue  # No rival's variable is in this constraint.
            unit, lower, upper = game.units.constraints[r], game.constraints.lower[r], game.constraints.upper[r]
            margin = MASTER_DEVIATION_TOL
            if position < len(A) and self._is_rigorous:
                # A constraint in integers, whose data are integral in the user's units, is violated by 1 or not at all.
                data = np.r_[A[position], lower, upper] * unit
                margin = 0.5 / unit if (data == np.round(data)).all() else margin
            conditions += [body - float(lower - margin)] if np.isfinite(lower) else []
            conditions += [float(upper + margin) - body] if np.isfinite(upper) else []
        return conditions
