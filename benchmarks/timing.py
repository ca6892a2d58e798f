"""What all benchmarks share."""

import time

REGRET = 1e-5  # the most that a judge may find at a point that we call an equilibrium


def timed(call, repeats=1):
    """The least time of the repeats, and the last answer."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - started)
    return min(times), answer


def confirm(holds, what):
    if not holds:
        raise SystemExit(f"The judge disagrees with pyomo_gnep on {what}.")
