"""One game's trial: the package's calls, beside what the judge knows."""

import time
import traceback
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import pyomo_gnep

from .best import seek_best
from .deviations import is_enumerable
from .equilibria import MOST_CELLS
from .game import Game
from .judge import Judge, shown
from .mixtures import is_uncoupled
from .model import build_model
from .probes import probes

DECIDED = ("equilibrium", "no_equilibrium", "infeasible")
MOST_LISTED = 8  # of a long list, the entries that are judged
MOST_CHECKED = 2  # of the judge's equilibria
LOCAL_SHARE = 4  # one seed in so many is also solved with proof="local"
BEST_SHARE = 2  # and in one of so many the best equilibrium is sought


@dataclass(frozen=True)
class Limits:
    """Seconds for each call."""

    solve: float = 5
    find: float = 0.5
    check: float = 0.5


@dataclass
class Answer:
    """A GameResult or a Certificate, with its point."""

    source: str
    x: np.ndarray
    result: object
    returned: bool  # whether the package chose the point

    def __str__(self):
        return f"{self.source} {shown(self.x)}"

    @property
    def is_equilibrium(self):
        return self.result.status == "equilibrium" if self.returned else self.result.is_equilibrium


@dataclass
class Trial:
    game: Game
    judge: Judge
    solved: object = None
    price: float = np.nan  # in the model, after the solve
    listed: object = None
    local: object = None  # the result under proof="local"
    mixed: object = None  # the result of find_mixed_equilibrium
    best: object = None  # an objective, with the result of optimize_equilibrium
    checks: list = field(default_factory=list)
    exceptions: list = field(default_factory=list)
    seconds: dict = field(default_factory=dict)  # by call

    @property
    def status(self):
        return "exception" if self.solved is None else str(self.solved.status)

    def answers(self):
        results = [("solve's", self.solved)] if self.solved is not None and self.solved.x is not None else []
        if self.local is not None and self.local.status == "equilibrium":
            results.append(("the local solve's", self.local))
        if self.listed is not None:
            entries = self.listed.equilibria
            most = None if self.game.integer.all() and len(entries) < 4 * MOST_LISTED else MOST_LISTED
            results += [("the list's", entry) for entry in entries[:: 1 + len(entries) // most if most else 1]]
        return [Answer(source, np.asarray(r.x, float), r, returned=True) for source, r in results] + self.checks

    def equilibria_claimed(self):
        return [answer for answer in self.answers() if answer.is_equilibrium]

    def call(self, function, *arguments, **options):
        started = time.perf_counter()
        try:
            return function(*arguments, **options)
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{Path(frame.filename).name}:{frame.lineno}"
            self.exceptions.append(f"{function.__name__}{arguments[1:] or ''} raised {error!r} at {place}")
            return None
        finally:
            self.seconds[function.__name__] = self.seconds.get(function.__name__, 0) + time.perf_counter() - started

    def check(self, label, x, time_limit):
        if not any(np.array_equal(x, answer.x) for answer in self.checks):
            found = self.call(pyomo_gnep.check_equilibrium, build_model(self.game), x.tolist(), time_limit=time_limit)
            if found is not None:
                self.checks.append(Answer(f"the checked {label}", x, found, returned=False))


def run_trial(game, seed, limits):
    judge, model = Judge(game, seed), build_model(game)
    trial = Trial(game, judge)
    trial.solved = trial.call(pyomo_gnep.solve, model, time_limit=limits.solve)
    if game.price and model.price.value is not None:
        trial.price = model.price.value
    trial.listed = trial.call(pyomo_gnep.find_equilibria, build_model(game), time_limit=limits.find)
    if seed % LOCAL_SHARE == 0 and not game.integer.all():
        trial.local = trial.call(pyomo_gnep.solve, build_model(game), proof="local", time_limit=limits.find)
    if trial.status != "equilibrium" and is_uncoupled(game):
        trial.mixed = trial.call(pyomo_gnep.find_mixed_equilibrium, build_model(game), time_limit=limits.solve / 2)
    if seed % BEST_SHARE == 1:
        trial.best = seek_best(trial, seed, 2 * limits.find)

    claimed = [answer.x for answer in trial.equilibria_claimed()]
    # The search is the judge's main cost, so it goes far only where a denial is at stake.
    is_denial = trial.status == "no_equilibrium" or (trial.listed is not None and trial.listed.complete)
    is_denial |= bool(trial.best and trial.best.result and trial.best.result.bound > -np.inf)
    with np.errstate(all="ignore"):
        judge.search([game.clipped(x) for x in claimed[:1]], tries=4 if is_denial else 1)
        points = [("point of solve", claimed[0])] if trial.status == "equilibrium" else []
        points += [("equilibrium", x) for x in _most_doubted(judge, claimed, is_denial)]
        points += probes(judge, judge.equilibria + claimed[:1])
    for label, x in points:
        trial.check(label, x, limits.check)
    with np.errstate(all="ignore"):
        for answer in trial.checks:
            judge.hear(answer.x, answer.result)
    return trial


def _most_doubted(judge, claimed, is_denial):
    """The judge's equilibria, furthest from the package's first. One from a grid is checked before it refutes."""

    def distance(x):
        return min((abs((x - y) / judge.game.span).max() for y in claimed), default=0)

    is_heard = is_denial and not is_enumerable(judge.game.variables, MOST_CELLS)
    return sorted(judge.equilibria, key=distance, reverse=True)[: None if is_heard else MOST_CHECKED]
