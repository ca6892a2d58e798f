"""Source: the exact search of integer and nonlinear games, by a master problem on SCIP and best-response cuts.

The master asks for a feasible x that no known response improves on: θ_k(x) ≤ θ_k(y, x_−k), or y is infeasible against
x_−k. Every equilibrium meets every cut, so an infeasible master proves that there is no other. Where a choice of
the integers leaves one candidate, that is judged and the choice is excluded.

SCIP's "infeasible" counts only within its trusted range, with and without presolve, and after play from several
starts has reached no equilibrium that the master missed.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from pyomo_gnep.algebra.matrices import Array, dense
from pyomo_gnep.certify.verdict import Verdict
from pyomo_gnep.errors import Unsupported
from pyomo_gnep.expressions.boxes import Boxes, domain_of
from pyomo_gnep.expressions.enclosures import Domain, Enclosure
from pyomo_gnep.expressions.tape import Tape
from pyomo_gnep.search.candidates import Candidate, Exhausted, Points
from pyomo_gnep.search.dynamics.gauss_seidel import gauss_seidel
from pyomo_gnep.search.exact.refutation import clearly_refuted
from pyomo_gnep.search.first_order.monotone import first_order_point, is_strongly_monotone
from pyomo_gnep.search.state import Search
from pyomo_gnep.subsolvers.scip import GlobalProgram, Term
from pyomo_gnep.thresholds import FEASIBILITY_TOL, MASTER_CUT_SLACK, MASTER_DEVIATION_TOL, SOLVER_MAX_COEFFICIENT

CHALLENGES, CHALLENGE_TURNS = 8, 12  # runs of best-response play, which soon settles if it ever does
BUILDING_WORK = 1000.0  # for each variable
NODES = 300  # between returns to the driver


def cutting_planes(search: Search) -> Points:
    search.clock.work += BUILDING_WORK * search.game.n  # paid in advance, so that the other sources go first
    yield None
    try:
        yield from _Master(search).points()
    except Unsupported:
        return


def cross_checked_end(search: Search, met: set[bytes], is_exact: bool = True, floor: float = np.inf) -> Points:
    """After a master has run out. `met` holds the integers of each point that it reached, and it skipped the goal's
    values from `floor` on."""
    for _ in range(CHALLENGES if is_exact else 0):
        yield from islice(gauss_seidel(search, search.random_point()), CHALLENGE_TURNS)
    known = [found.verdict.x for found in search.found.equilibria]
    if ranking := search.ranking:
        known = [x for x in known if ranking.upper_objective.value(x) < floor - ranking.gap]
    has_met_all = met.issuperset((x[search.game.integer] + 0.0).tobytes() for x in known)
    yield Exhausted(variational_only=False, decided=is_exact and has_met_all, objective_cutoff=floor)


class _Master:
    def __init__(self, search: Search) -> None:
        self._search, self._game = search, search.game
        game = search.game
        self._formulas = [search.certifier.oracles.formulas(k) for k in range(game.players)]
        self._cuts: list[tuple[int, Array]] = []
        self._excluded: set[bytes] = set()
        # Whether a deviation is feasible changes abruptly with a rival's continuous variable, so a cut with any
        # margin could remove an equilibrium.
        rows, columns = game.constraints.sparsity
        self._is_coupled = game.is_shared | game.depends_on_rivals
        self._is_exact = bool(game.integer[columns[self._is_coupled[rows]]].all())
        self._is_monotone = not search.traits.allows_nonvariational and is_strongly_monotone(search)

        self._program = program = GlobalProgram(game.lb, game.ub, game.integer)
        linear = game.constraints.A.shape[0]
        program.require_linear(game.constraints.A, game.constraints.lower[:linear], game.constraints.upper[:linear])
        if game.constraints.nonlinear is not None:
            bodies = program.replay(Tape(game.constraints.nonlinear.function), [program.x])[0]
            program.require(bodies, game.constraints.lower[linear:], game.constraints.upper[linear:])
        self._rivals = [program.products(matrix, program.x) for _, matrix in self._formulas]
        self._costs: dict[int, Term] = {}

    def points(self) -> Points:
        search, clock, program = self._search, self._search.clock, self._program
        while True:
            outcome = program.minimise(None, clock, clock.remaining / 4, solutions=1, totalnodes=NODES)
            while outcome.x is None and program.can_resume:
                yield None
                outcome = program.minimise(None, clock, clock.remaining / 4, totalnodes=program.nodes + NODES)
            program.reopen()
            if outcome.x is None:
                if outcome.bound < np.inf or not (self._cuts or self._excluded):
                    return
                if program.is_presolve_disabled:
                    yield from cross_checked_end(search, self._excluded, self._is_exact)
                    return
                program.disable_presolve()  # the claim is made only if it also holds so
                continue
            x = self._game.clip(outcome.x)
            only = Candidate(x, is_polished=True) if self._game.integer.all() else None
            if only is None and self._is_monotone:
                only = first_order_point(search, x)
            verdict = search.certifier.certify(x if only is None else only.x)
            yield Candidate(x) if only is None else replace(only, is_claimed=not verdict.is_refuted)
            progress = self._add_cuts(verdict)
            if only is not None and not (progress and self._game.integer.all()):
                progress = self._exclude_integers(verdict)
            if not progress:
                return

    def _add_cuts(self, verdict: Verdict) -> bool:
        """False if none of them cuts the point off."""
        progress = False
        for k in verdict.deviators:
            response, slack = verdict.responses[k], MASTER_CUT_SLACK * max(verdict.tolerance.bound_scale[k], 1.0)
            y = np.where(self._game.integer[self._game.slices[k]], np.round(response.y), response.y)
            known = any(k == player and np.abs(y - other).max() < FEASIBILITY_TOL for player, other in self._cuts)
            if not known and (y == response.y).all() and np.abs(y).max() < SOLVER_MAX_COEFFICIENT:
                self._add_cut(k, y, slack)
                self._is_exact &= self._is_always_defined(k, y)
                progress |= bool(response.gain > 2 * slack)
        return progress

    def _is_always_defined(self, k: int, y: Array) -> bool:
        """SCIP drops the points where a term is undefined. A deviation's terms must not drop any."""
        game, (formulas, rivals) = self._game, self._formulas[k]
        if game.is_linear_quadratic or not len(y):
            return True
        box = Boxes.from_bounds(game.lb, game.ub, game.integer)
        terms, rows = formulas.enclosures(
            [Enclosure.constant(value, game.n) for value in y[:, None]], box.images(dense(rivals))
        )
        return bool(domain_of(terms + rows, box)[0] <= Domain.EDGE)

    def _exclude_integers(self, verdict: Verdict) -> bool:
        """The verdict is on the only candidate with these integers. False if they were excluded already."""
        search, integers = self._search, verdict.x[self._game.integer] + 0.0
        infeasible = bool(verdict.violations and self._game.integer.all())
        self._is_exact &= verdict.is_equilibrium or infeasible or clearly_refuted(search.certifier, verdict)
        if integers.tobytes() in self._excluded:
            return False
        self._excluded.add(integers.tobytes())
        game, x, differences = self._game, self._program.x, []
        for i, value in zip(np.flatnonzero(game.integer).tolist(), integers.tolist()):
            differences += [x[i] - value + 1] if value > game.lb[i] else []
            differences += [value + 1 - x[i]] if value < game.ub[i] else []
        self._program.require_any(differences)
        return True

    def _add_cut(self, k: int, y: Array, slack: float) -> None:
        program, tape = self._program, self._formulas[k][0].tape
        self._cuts.append((k, y))
        self._search.clock.work += 500 + 20 * self._game.n
        if k not in self._costs:
            own = program.x[self._game.slices[k]]
            self._costs[k] = program.epigraph_variable(sum(program.replay(tape, [own, self._rivals[k]])[0]))
        terms, curved = program.replay(tape, [y.tolist(), self._rivals[k]])
        program.require_any([self._costs[k] - sum(terms) - slack, *self._escapes(program, k, y, curved)])

    def _escapes(self, program: GlobalProgram, k: int, y: Array, curved: list[Term]) -> list[Term]:
        """Expressions that are at most zero where the rivals make y infeasible."""
        game, rows = self._game, self._game.constraints_of(k)
        if not self._is_coupled[rows].any():
            return []
        deviation = list(program.x)
        deviation[game.slices[k]] = y.tolist()
        A = dense(game.constraints.A[rows[rows < game.constraints.A.shape[0]]])
        bodies = program.products(A, deviation) + curved
        escapes = []
        for position, (row, body) in enumerate(zip(rows.tolist(), bodies)):
            if isinstance(body, float):
                continue
            unit, limits = game.units.constraints[row], (game.constraints.lower[row], game.constraints.upper[row])
            # A row with whole coefficients and limits, over integers, is broken by 1 or not at all.
            numbers = np.r_[A[position], limits] * unit if position < len(A) and self._is_exact else np.array([0.5])
            margin = 0.5 / unit if (numbers == np.round(numbers)).all() else MASTER_DEVIATION_TOL
            escapes += [body - float(limits[0] - margin)] if np.isfinite(limits[0]) else []
            escapes += [float(limits[1] + margin) - body] if np.isfinite(limits[1]) else []
        return escapes
