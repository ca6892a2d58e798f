"""Try the package on seeded games. Exits with 1 on a false claim, or if too few games are decided."""

import argparse
import logging
import sys
from collections import Counter
from itertools import count, islice

from .claims import false_claims
from .economies import generate_twins
from .grammar import generate
from .judge import shown
from .markets import is_market
from .trial import DECIDED, Limits, run_trial
from .workers import game_of, outcome, outcomes, twin_outcome

LEAST_DECIDED = 0.97


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.truth", description=__doc__)
    parser.add_argument("--first", type=int, default=1_000_000, help="first seed; develop on those below 100000")
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--markets", action="store_true", help="only the seeds that give markets")
    parser.add_argument("--twins", action="store_true", help="economies, each in two equivalent forms")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one game and the answers in full")
    for call in "solve", "find", "check":
        parser.add_argument(f"--{call}-limit", type=float, default=getattr(Limits, call), metavar="SECONDS")
    options = parser.parse_args()
    if min(options.count, options.workers) < 1:
        parser.error("--count and --workers must be at least 1")
    limits = Limits(options.solve_limit, options.find_limit, options.check_limit)
    generator, trial = (generate_twins, twin_outcome) if options.twins else (game_of, outcome)
    if options.show is not None:
        return show(options.show, limits, generator, trial)
    results = []
    seeds = islice(filter(lambda seed: is_market(seed) or not options.markets, count(options.first)), options.count)
    for result in outcomes(list(seeds), limits, options.workers, trial):
        results.append(result)
        report(result, generator(result.seed))
    return summarise(results, generator)


def show(seed, limits, generator, outcome_of):
    logging.disable(logging.WARNING)
    if is_market(seed) or generator is generate_twins:
        print(generator(seed).description, found := outcome_of(seed, limits), sep="\n")
        return bool(found.faults)
    game = generate(seed)
    print(game.in_full(), flush=True)
    trial = run_trial(game, seed, limits)
    print(f"\n--- solve\n{trial.solved}\n\n--- find_equilibria\n{trial.listed}\n\n--- mixed\n{trial.mixed}")
    print(f"\n--- best\n{trial.best}\n{trial.best and trial.best.result}")
    for answer in trial.checks:
        print(f"\n--- {answer}\n{answer.result}")
    print("\n--- the judge's equilibria:", ", ".join(map(shown, trial.judge.equilibria)) or "none known")
    faults = false_claims(trial)
    for kind, fault in faults.items():
        print(f"FALSE {kind}: {fault}")
    return bool(faults)


def report(result, game):
    if result.faults or result.status not in DECIDED:
        print(f"{'FALSE' if result.faults else 'UNDECIDED'} {result.seed}: {game.description}")
        for kind, fault in result.faults.items():
            print(f"    [{kind}] {fault}")
        print(f"    solve: {result.status}. {result.message}", flush=True)


def summarise(results, generator):
    families, seconds = {}, Counter()
    for result in results:
        families.setdefault(generator(result.seed).family, []).append(result)
        seconds.update(result.seconds)
    print(f"\n{'family':22}{'games':>7}{'false':>7}{'undecided':>11}")
    for family, members in [*sorted(families.items()), ("all", results)]:
        false, undecided = sum(bool(r.faults) for r in members), sum(r.status not in DECIDED for r in members)
        print(f"{family:22}{len(members):7}{false:7}{undecided:11}")
    slowest = sorted(results, key=lambda r: -sum(r.seconds.values()))[:5]
    decided = sum(r.status in DECIDED for r in results) / len(results)
    print("\nstatuses:", _counts(r.status for r in results))
    print("mixed, where there is no pure one:", _counts(r.mixed for r in results if r.mixed))
    print("the best equilibrium:", _counts(r.best for r in results if r.best))
    if verified := [is_verified for r in results for is_verified in r.verified]:
        print(f"confirmed by verify: {sum(verified)} of {len(verified)} equilibria")
    print("false claims:", _counts(kind for r in results for kind in r.faults) or "none")
    print("seconds a game:", ", ".join(f"{call} {spent / len(results):.2f}" for call, spent in seconds.items()))
    print("slowest:", ", ".join(f"{r.seed} ({sum(r.seconds.values()):.1f} s)" for r in slowest))
    print(f"decided: {decided:.1%}, of the {LEAST_DECIDED:.0%} required")
    return any(r.faults for r in results) or decided < LEAST_DECIDED


def _counts(names):
    return ", ".join(f"{name} {times}" for name, times in Counter(names).most_common())


if __name__ == "__main__":
    sys.exit(int(main()))
