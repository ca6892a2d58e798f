"""A leader sets some fixed variables, and gets the followers' equilibrium that suits it best.

Where it can be, the model is read with the decisions as the variables of one more player, who is indifferent to them.
The best equilibrium of that game is the answer. Otherwise it is read anew for each setting that is tried.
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
from pyomo_gnep.modeling.parameters.parametric import lift, set_to
from pyomo_gnep.modeling.reading.reader import Reading, domains, read_model
from pyomo_gnep.results import StopReason
from pyomo_gnep.search.stopping import cause_of_end

from .restarts import spread
from .search import Attempt, Study

MOST_SETTINGS = 256  # of integer decisions, that are tried one by one
SAMPLES = 16  # for each decision, before the compass search
SHORTEST_STEP = 1e-7  # of the first
SPARED_SHARES = 0.1, 0.4  # of the time: the least and the most for the certificate on the model as it will be left
SPARED_FIRSTS = 2.0  # between those, it gets this many times what the first equilibrium took
LEAST_SECONDS = 1.0  # for that certificate


@dataclass(frozen=True, eq=False)
class Best:
    attempt: Attempt  # that holds the point or, if there is none, says why
    decisions: Array
    bound: float
    gap: float
    reason: StopReason


def best_of(study: Study, decisions: list[VarData]) -> Best:
    if not decisions:
        only = study.attempt(read_model(study.model), study.clock.remaining)
        return Best(only, np.zeros(0), only.bound, only.ranking.gap, only.reason)
    lifted, settings = _lifted(study, decisions), _Settings(study, decisions)
    if lifted is not None and (lifted.game.is_linear_quadratic or not settings.are_few):
        return _jointly(study, decisions, lifted)
    return settings.listed() if settings.are_few else settings.searched()


def _lifted(study: Study, decisions: list[VarData]) -> Reading | None:
    """Pyomo lets a fixed variable be a limit of a two-sided constraint, where it is read as a number."""
    layout = find_layout(study.model)
    limits = nodes_in(limit for row, _ in layout.constraints for limit in row.to_bounded_expression()[::2])
    return lift(study.model, layout, decisions) if set(map(id, decisions)).isdisjoint(map(id, limits)) else None


def _jointly(study: Study, decisions: list[VarData], lifted: Reading) -> Best:
    joint, is_decision = _sparing_time(study, lifted), lifted.game.is_decision
    if (x := joint.x) is None:
        return Best(joint, np.zeros(0), joint.bound, 0.0, joint.reason)
    values, gap = x[is_decision] + 0.0, joint.ranking.gap
    with set_to(decisions, values.tolist()):
        seconds = max(study.clock.remaining, LEAST_SECONDS)
        plain = study.attempt(
            read_model(study.model), seconds, (joint.source, x[~is_decision]), lambda a: a.value <= joint.value + gap
        )
    return Best(plain, values, joint.bound, gap, joint.reason)


def _sparing_time(study: Study, lifted: Reading) -> Attempt:
    total, is_timed = study.clock.remaining, False
    least, most = (share * total for share in SPARED_SHARES)

    def set_deadline(attempt: Attempt) -> bool:
        nonlocal is_timed
        if not is_timed and attempt.ranking.best is not None:
            clock, is_timed = attempt.search.clock, True
            clock.deadline = min(clock.deadline, clock.started + total - min(SPARED_FIRSTS * clock.elapsed, most))
        return False

    return study.attempt(lifted, total - least, is_enough=set_deadline)


class _Settings:
    def __init__(self, study: Study, decisions: list[VarData]) -> None:
        self._study, self._decisions = study, decisions
        self._lb, self._ub, self._integer, self._start = domains(decisions)
        counts = np.where(self._integer | (self._lb == self._ub), self._ub - self._lb + 1, np.inf)
        self.are_few = prod(counts.tolist()) <= MOST_SETTINGS
        # By setting: the best value that was found and the bound. Only the best one's search is kept.
        self._tried: dict[tuple[float, ...], tuple[float, float]] = {}
        self._best: tuple[tuple[float, ...], Attempt] | None = None
        self._error: ModelError | None = None

    def listed(self) -> Best:
        """A first equilibrium of each setting, and then the proofs, for as long as those succeed."""
        clock = self._study.clock
        ranges = (np.arange(low, high + 0.5).tolist() for low, high in zip(self._lb, self._ub))
        settings = list(product(*ranges))
        for index, setting in enumerate(settings):
            if index == 0 or not clock.expired:
                self._try(setting, clock.remaining / (len(settings) - index))
        for setting in sorted(self._tried, key=lambda setting: self._tried[setting][0]):
            if self._tried[setting][1] < self._cutoff and not clock.expired:
                self._try(setting, clock.remaining, is_thorough=True)
            if self._tried[setting][1] < self._cutoff:
                break
        return self._outcome(min(self._tried.get(setting, (np.inf, -np.inf))[1] for setting in settings))

    def searched(self) -> Best:
        """Settings from all over the range, and then a compass search from the best."""
        clock, count = self._study.clock, SAMPLES * len(self._lb)
        samples = np.array(list(islice(spread(self._lb, self._ub, self._integer, self._start), count)))
        for index, values in enumerate(samples):
            if index == 0 or not clock.expired:
                self._try(tuple(values.tolist()), clock.remaining / count)
        first = np.ptp(samples, axis=0) / SAMPLES
        share = 1.0
        while self._best and self._best[1].x is not None and share > SHORTEST_STEP and not clock.expired:
            centre, lengths = self._best[0], np.where(self._integer, np.ceil(share * first), share * first)
            for step in (*np.diag(lengths), *np.diag(-lengths)):
                if self._best[0] == centre and not clock.expired:
                    self._try(tuple(np.clip(centre + step, self._lb, self._ub).tolist()), clock.remaining / count)
            share = share / 2 if self._best[0] == centre else min(2 * share, 1 / SHORTEST_STEP)
        if self._best and not clock.expired:
            self._try(self._best[0], clock.remaining, is_thorough=True)
        return self._outcome(-np.inf)

    @property
    def _cutoff(self) -> float:
        return np.inf if self._best is None else self._best[1].value - self._best[1].ranking.gap

    def _try(self, setting: tuple[float, ...], seconds: float, is_thorough: bool = False) -> None:
        if setting in self._tried and not is_thorough:
            return
        study, cutoff = self._study, self._cutoff

        def is_enough(attempt: Attempt) -> bool:
            if is_thorough:
                return attempt.bound >= cutoff and attempt.value >= cutoff
            return attempt.x is not None and attempt.search.clock.work > 2 * attempt.search.found.equilibria[0].work

        try:
            with set_to(self._decisions, setting):
                attempt = study.attempt(read_model(study.model), seconds, is_enough=is_enough)
        except ModelError as error:  # as when it divides by a decision of zero
            self._tried[setting], self._error = (np.inf, -np.inf), error
            return
        self._tried[setting] = attempt.value, attempt.bound
        if self._best is None or (attempt.value, attempt.bound) < (self._best[1].value, self._best[1].bound):
            self._best = setting, attempt

    def _outcome(self, bound: float) -> Best:
        if self._best is None:
            assert self._error is not None
            raise self._error
        setting, attempt = self._best
        is_proved, gap = bound >= self._cutoff, attempt.ranking.gap
        solved = StopReason.proved if attempt.x is None else StopReason.solved
        return Best(attempt, np.array(setting), bound, gap, solved if is_proved else cause_of_end(self._study.clock))
