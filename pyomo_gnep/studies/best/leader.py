"""The optimistic bilevel problem: a leader sets some variables, and gets the followers' equilibrium that it prefers.

The leader's *decisions* are variables that are fixed in the user's model. There are three methods:

- Joint search. The model is read with the decisions as the variables of one more player, who is indifferent to them.
  Every choice of the decisions, with an equilibrium of the followers, is then an equilibrium of that joint game.
- Enumeration. Each of a few assignments of integer decisions is solved by itself.
- Compass search. This derivative-free method is the last resort, and proves no bound.

The last two read the model anew for each assignment. The first is used wherever the model can be read in that way,
unless the joint game is nonlinear and the assignments are few.
"""

from dataclasses import dataclass
from itertools import islice, product
from math import prod

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_gnep.algebra.matrices import Array
from pyomo_gnep.errors import ModelError
from pyomo_gnep.expressions.forms import nodes_in
from pyomo_gnep.modeling.components.layout import find_layout
from pyomo_gnep.modeling.parameters.parametric import read_with_parameters, temporary_values
from pyomo_gnep.modeling.reading.reader import Reading, variable_domains
from pyomo_gnep.results import StopReason
from pyomo_gnep.search.stopping import cause_of_end

from .restarts import decision_samples
from .search import SearchOutcome, Study

# Up to this many assignments of integer decisions are enumerated.
MAX_ENUMERATED_DECISIONS = 256
# The compass search starts from the best of this many samples for each decision.
SAMPLES_PER_DECISION = 16
# The compass search ends once its step has shrunk to this share of the first.
MIN_COMPASS_STEP = 1e-7
# A joint search reserves at least this share of the time for certifying its point again, with the decisions fixed.
MIN_RECERTIFICATION_SHARE = 0.1
# It reserves at most this share.
MAX_RECERTIFICATION_SHARE = 0.4
# Between those shares, it reserves this multiple of the time that its first equilibrium took.
RECERTIFICATION_TIME_FACTOR = 2.0
# That second certification gets this long even if the time limit has passed.
MIN_RECERTIFICATION_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class BestEquilibrium:
    """The best equilibrium that was found, with the decisions that lead to it."""

    outcome: SearchOutcome  # The search that holds the point or, if there is none, says why.
    decisions: Array
    bound: float  # A lower bound on the minimised objective, over all decisions and equilibria.
    gap: float  # The point counts as optimal if its value is within this of the bound.
    reason: StopReason


def find_best_equilibrium(study: Study, decisions: list[VarData]) -> BestEquilibrium:
    """Optimise over the decisions, if there are any, and the equilibria, by the method that suits the model."""
    if not decisions:
        outcome = study.run_search(study.read(), study.clock.remaining)
        return BestEquilibrium(outcome, np.zeros(0), outcome.bound, outcome.ranking.gap, outcome.reason)
    with study.clock.timing("reading"):
        joint_reading = _joint_reading(study, decisions)
    outer = _DecisionSearch(study, decisions)
    if joint_reading is not None and (joint_reading.game.is_linear_quadratic or not outer.is_enumerable):
        return _solve_jointly(study, decisions, joint_reading)
    return outer.enumerate_all() if outer.is_enumerable else outer.compass_search()


def _joint_reading(study: Study, decisions: list[VarData]) -> Reading | None:
    """Read the model with the decisions as one more player's variables. Return None if they cannot be variables.

    Pyomo lets a fixed variable be a limit of a two-sided constraint, where it can only be read as a number.
    """
    layout = find_layout(study.model)
    limits = nodes_in(
        limit for constraint, _ in layout.constraints for limit in constraint.to_bounded_expression()[::2]
    )
    return (
        read_with_parameters(study.model, layout, decisions)
        if set(map(id, decisions)).isdisjoint(map(id, limits))
        else None
    )


def _solve_jointly(study: Study, decisions: list[VarData], joint_reading: Reading) -> BestEquilibrium:
    """Search the joint game, and then certify its best point on the model as it will be left, with fixed decisions."""
    joint, is_decision = _search_with_time_reserve(study, joint_reading), joint_reading.game.is_decision
    if (x := joint.x) is None:
        return BestEquilibrium(joint, np.zeros(0), joint.bound, 0.0, joint.reason)
    values, gap = x[is_decision] + 0.0, joint.ranking.gap
    with temporary_values(decisions, values.tolist()):
        seconds = max(study.clock.remaining, MIN_RECERTIFICATION_SECONDS)
        recertified = study.run_search(
            study.read(),
            seconds,
            (joint.source, x[~is_decision]),
            lambda found: found.value <= joint.value + gap,
        )
    return BestEquilibrium(recertified, values, joint.bound, gap, joint.reason)


def _search_with_time_reserve(study: Study, joint_reading: Reading) -> SearchOutcome:
    """Search the joint game, and stop early enough to leave time for the second certification."""
    total, has_deadline = study.clock.remaining, False
    min_reserve, max_reserve = MIN_RECERTIFICATION_SHARE * total, MAX_RECERTIFICATION_SHARE * total

    def set_deadline(outcome: SearchOutcome) -> bool:
        """Bring the deadline forward once, when the first equilibrium shows how long a certificate takes."""
        nonlocal has_deadline
        if not has_deadline and outcome.ranking.best is not None:
            clock, has_deadline = outcome.search.clock, True
            reserve = min(RECERTIFICATION_TIME_FACTOR * clock.elapsed, max_reserve)
            clock.deadline = min(clock.deadline, clock.started + total - reserve)
        return False

    return study.run_search(joint_reading, total - min_reserve, should_stop=set_deadline)


class _DecisionSearch:
    """An outer search over assignments of the decisions, which solves the followers' game anew for each."""

    def __init__(self, study: Study, decisions: list[VarData]) -> None:
        self._study, self._decisions = study, decisions
        self._lb, self._ub, self._integer, self._start = variable_domains(decisions)
        counts = np.where(self._integer | (self._lb == self._ub), self._ub - self._lb + 1, np.inf)
        self.is_enumerable = prod(counts.tolist()) <= MAX_ENUMERATED_DECISIONS
        # Each assignment maps to its best value and its lower bound. Only the best assignment's search is kept.
        self._tried: dict[tuple[float, ...], tuple[float, float]] = {}
        self._best: tuple[tuple[float, ...], SearchOutcome] | None = None
        self._error: ModelError | None = None

    def enumerate_all(self) -> BestEquilibrium:
        """Find one equilibrium for each assignment, and then prove, best first, that none holds a better one.

        The proofs stop at the first failure, after which optimality cannot be shown.
        """
        clock = self._study.clock
        ranges = (np.arange(low, high + 0.5).tolist() for low, high in zip(self._lb, self._ub))
        assignments = list(product(*ranges))
        for index, assignment in enumerate(assignments):
            if index == 0 or not clock.expired:
                self._evaluate(assignment, clock.remaining / (len(assignments) - index))
        for assignment in sorted(self._tried, key=lambda assignment: self._tried[assignment][0]):
            if self._tried[assignment][1] < self._cutoff and not clock.expired:
                self._evaluate(assignment, clock.remaining, to_optimality=True)
            if self._tried[assignment][1] < self._cutoff:
                break
        return self._result(min(self._tried.get(assignment, (np.inf, -np.inf))[1] for assignment in assignments))

    def compass_search(self) -> BestEquilibrium:
        """Sample the decisions' range, and then step along each coordinate from the best assignment.

        The step is doubled after an improvement, and halved after a sweep without one.
        """
        clock, count = self._study.clock, SAMPLES_PER_DECISION * len(self._lb)
        samples = np.array(list(islice(decision_samples(self._lb, self._ub, self._integer, self._start), count)))
        for index, values in enumerate(samples):
            if index == 0 or not clock.expired:
                self._evaluate(tuple(values.tolist()), clock.remaining / count)
        first_lengths = np.ptp(samples, axis=0) / SAMPLES_PER_DECISION
        scale = 1.0
        while self._best and self._best[1].x is not None and scale > MIN_COMPASS_STEP and not clock.expired:
            centre = self._best[0]
            lengths = np.where(self._integer, np.ceil(scale * first_lengths), scale * first_lengths)
            for step in (*np.diag(lengths), *np.diag(-lengths)):
                if self._best[0] == centre and not clock.expired:
                    self._evaluate(tuple(np.clip(centre + step, self._lb, self._ub).tolist()), clock.remaining / count)
            scale = scale / 2 if self._best[0] == centre else min(2 * scale, 1 / MIN_COMPASS_STEP)
        if self._best and not clock.expired:
            self._evaluate(self._best[0], clock.remaining, to_optimality=True)
        return self._result(-np.inf)

    @property
    def _cutoff(self) -> float:
        """The value that an assignment must fall below to beat the best one by more than the optimality gap."""
        return np.inf if self._best is None else self._best[1].value - self._best[1].ranking.gap

    def _evaluate(self, assignment: tuple[float, ...], seconds: float, to_optimality: bool = False) -> None:
        """Search the followers' game at this assignment, and record its value and its bound.

        By default the search ends at twice the work that its first equilibrium took. With `to_optimality`, it ends
        early only once its bound reaches the cutoff.
        """
        if assignment in self._tried and not to_optimality:
            return
        study, cutoff = self._study, self._cutoff

        def should_stop(outcome: SearchOutcome) -> bool:
            if to_optimality:
                return outcome.bound >= cutoff and outcome.value >= cutoff
            return outcome.x is not None and outcome.search.clock.work > 2 * outcome.search.found.equilibria[0].work

        try:
            with temporary_values(self._decisions, assignment):
                outcome = study.run_search(study.read(), seconds, should_stop=should_stop)
        except ModelError as error:  # For example, the model divides by a decision that is zero.
            self._tried[assignment], self._error = (np.inf, -np.inf), error
            return
        self._tried[assignment] = outcome.value, outcome.bound
        if self._best is None or (outcome.value, outcome.bound) < (self._best[1].value, self._best[1].bound):
            self._best = assignment, outcome

    def _result(self, bound: float) -> BestEquilibrium:
        """Return the best assignment with this overall bound. Raise the last `ModelError` if none could be read."""
        if self._best is None:
            assert self._error is not None
            raise self._error
        assignment, outcome = self._best
        is_proved, gap = bound >= self._cutoff, outcome.ranking.gap
        reason_if_proved = StopReason.proved if outcome.x is None else StopReason.solved
        reason = reason_if_proved if is_proved else cause_of_end(self._study.clock)
        return BestEquilibrium(outcome, np.array(assignment), bound, gap, reason)
