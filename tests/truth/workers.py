"""Many trials at once, in processes that can be replaced when a native solver hangs or crashes."""

import logging
import multiprocessing
import os
import time
import traceback
from dataclasses import dataclass, field
from multiprocessing.connection import wait

from .claims import false_claims
from .economies import generate_twins
from .grammar import generate
from .markets import generate_market, is_market, try_market
from .trial import DECIDED, run_trial
from .twins import try_twins

GRACE_SECONDS = 60  # beyond all of a trial's time limits


@dataclass
class Outcome:
    seed: int
    status: str
    message: str = ""
    faults: dict = field(default_factory=dict)
    seconds: dict = field(default_factory=dict)
    mixed: str = ""  # the status of the search for mixtures, if there was one
    best: str = ""  # how the search for the best equilibrium ended, if there was one
    verified: tuple = ()  # for each of the twins' equilibria, whether `verify` confirmed it


def twin_outcome(seed, limits):
    started = time.perf_counter()
    both = try_twins(generate_twins(seed), limits)
    worse = min(both, key=lambda found: found.solved.status in DECIDED)
    faults, verified = both[0].faults | both[1].faults, tuple(found.is_verified for found in both if found.point)
    seconds = {"twins": time.perf_counter() - started}
    best = "" if worse.best is None else "optimal" if all(found.best.is_optimal for found in both) else "unproved"
    message = f"({worse.form}) {worse.solved.message}"
    return Outcome(seed, str(worse.solved.status), message, faults, seconds, best=best, verified=verified)


def game_of(seed):
    return generate_market(seed) if is_market(seed) else generate(seed)


def outcome(seed, limits):
    started = time.perf_counter()
    if is_market(seed):
        result, faults = try_market(generate_market(seed), limits)
        return Outcome(seed, str(result.status), result.message, faults, {"markets": time.perf_counter() - started})
    trial = run_trial(generate(seed), seed, limits)
    faults = false_claims(trial)
    seconds = trial.seconds | {"judge": time.perf_counter() - started - sum(trial.seconds.values())}
    message, mixed = trial.solved.message if trial.solved else "", str(trial.mixed.status) if trial.mixed else ""
    best = trial.best and trial.best.result
    ending = "" if best is None else "optimal" if best.is_optimal else str(best.status)
    return Outcome(seed, trial.status, message, faults, seconds, mixed, ending)


def outcomes(seeds, limits, workers, trial=outcome):
    """Each seed's outcome, in the order in which they finish."""
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
        os.environ.setdefault(name, "1")
    patience = limits.solve + limits.find + 10 * limits.check + GRACE_SECONDS
    waiting, idle, busy = list(reversed(seeds)), [], {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                pipe, process = idle.pop() if idle else _start(limits, trial)
                pipe.send(waiting[-1])
                busy[pipe] = process, waiting.pop(), time.monotonic() + patience
            ready = wait(list(busy), timeout=1)
            for pipe in [pipe for pipe in busy if pipe in ready or time.monotonic() > busy[pipe][2]]:
                process, seed, _ = busy.pop(pipe)
                try:
                    result = pipe.recv() if pipe in ready else None
                except (EOFError, ConnectionError):
                    result = None
                if result is None:
                    process.kill()
                    fault = "the process died" if pipe in ready else f"no answer in {patience:.0f} s"
                    result = Outcome(seed, "crash", faults={"crash": fault})
                else:
                    idle.append((pipe, process))
                yield result
    finally:
        for process in [process for _, process in idle] + [process for process, *_ in busy.values()]:
            process.kill()


def _start(limits, trial):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, limits, trial), daemon=True)
    process.start()
    theirs.close()
    return ours, process


def _serve(pipe, limits, trial):
    logging.disable(logging.WARNING)
    while True:
        seed = pipe.recv()
        try:
            pipe.send(trial(seed, limits))
        except Exception:  # a result that the judge cannot read, or a fault of its own: the run must not pass
            pipe.send(Outcome(seed, "unjudged", faults={"unjudged": traceback.format_exc()}))
