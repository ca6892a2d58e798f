"""Runs SCIP so that the rest of the process goes on: its threads, its signal handlers and its terminal."""

import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from pyomo_gnep.clock import MIN_TIME_LIMIT, Clock
from pyomo_gnep.errors import OutOfTime

FIRST_NODES = 50
SLICE_SECONDS = 0.2  # Python's signal handlers run only between calls
_NOISE = re.compile(rb"(\[\w+\.\w+:\d+\] ERROR:|.* without GMP|[EWX][A-Z]{3,5}\d\d |\(node \d+\) ).*\n?")

# The nonlinear solvers inside SCIP are not all safe in two threads at once, and there is one standard error.
_turn = threading.RLock()


def optimise(model: Any, clock: Clock, seconds: float, most_nodes: int) -> None:
    """Within the time, and up to so many nodes in all, where -1 is no limit. Pausing does not change SCIP's path."""
    model.setParam("misc/catchctrlc", clock.handles_ctrl_c)  # it restores our handler afterwards, and stops at once
    nodes, deadline = FIRST_NODES, clock.elapsed + min(seconds, clock.remaining)
    while True:
        is_new = model.getStageName() == "PROBLEM"
        done, spent = (0, 0.0) if is_new else (model.getNTotalNodes(), model.getSolvingTime())
        limit = done + nodes if most_nodes < 0 else min(done + nodes, most_nodes)
        if not _turn.acquire(timeout=max(deadline - clock.elapsed, MIN_TIME_LIMIT)):
            raise OutOfTime
        try:
            allowed = max(deadline - clock.elapsed, MIN_TIME_LIMIT)
            model.setParams({"limits/totalnodes": limit, "limits/time": spent + allowed})
            with _without_noise():
                model.optimizeNogil()
        finally:
            _turn.release()
        was_paused = model.getParam("limits/totalnodes") != limit  # by a callback
        if model.getStatus() != "totalnodelimit" or limit == most_nodes or was_paused or clock.expired:
            return
        nodes = 2 * nodes if model.getSolvingTime() - spent < SLICE_SECONDS else max(nodes // 2, 1)


@contextmanager
def _without_noise() -> Iterator[None]:
    """SCIP and SoPlex write to the standard error whatever their settings. What others write there is passed on."""
    with ExitStack() as stack:
        try:
            held, terminal = stack.enter_context(tempfile.TemporaryFile()), os.dup(2)
        except OSError:
            yield
            return
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)
            held.seek(0)
            with suppress(OSError):
                os.write(2, b"".join(line for line in held if not _NOISE.fullmatch(line)))
