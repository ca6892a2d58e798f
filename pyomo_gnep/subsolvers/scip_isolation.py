"""Runs SCIP without disturbing the rest of the Python process.

- Other threads keep running, because the global interpreter lock is released. Only one thread is in SCIP at a time.
- Python's signal handlers run only between calls of SCIP. So a solve is split into short batches of nodes, which does
  not change the path of SCIP's search.
- SCIP and its LP solver, SoPlex, write to standard error whatever their settings. Those lines are filtered out.
"""

import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from pyomo_gnep.clock import MIN_TIME_LIMIT, Clock
from pyomo_gnep.errors import OutOfTime

# The first batch has this many nodes.
SCIP_FIRST_BATCH_NODES = 50
# A batch that takes fewer seconds than this is followed by one twice as large, and any other by one half as large.
SCIP_BATCH_SECONDS = 0.2
# This matches the lines that SCIP and SoPlex write to standard error.
_SCIP_MESSAGE = re.compile(rb"(\[\w+\.\w+:\d+\] ERROR:|.* without GMP|[EWX][A-Z]{3,5}\d\d |\(node \d+\) ).*\n?")

# The nonlinear solvers inside SCIP are not all thread-safe, and the process has only one standard error to redirect.
_scip_lock = threading.RLock()


def optimise(model: Any, clock: Clock, seconds: float, max_nodes: int) -> None:
    """Start or resume the solve of a SCIP model, for at most this many seconds and `max_nodes` nodes in all.

    -1 means no limit on nodes. This raises `OutOfTime` if another thread keeps SCIP busy until the time is up.
    """
    # If Ctrl-C is this solve's to handle, SCIP catches it and stops at once. It restores Python's handler afterwards.
    model.setParam("misc/catchctrlc", clock.handles_ctrl_c)
    batch, deadline = SCIP_FIRST_BATCH_NODES, clock.elapsed + min(seconds, clock.remaining)
    while True:
        # SCIP's limits count from the start of its search, and not from this call.
        is_new = model.getStageName() == "PROBLEM"
        nodes_used, seconds_used = (0, 0.0) if is_new else (model.getNTotalNodes(), model.getSolvingTime())
        node_limit = nodes_used + batch if max_nodes < 0 else min(nodes_used + batch, max_nodes)
        if not _scip_lock.acquire(timeout=max(deadline - clock.elapsed, MIN_TIME_LIMIT)):
            raise OutOfTime
        try:
            seconds_left = max(deadline - clock.elapsed, MIN_TIME_LIMIT)
            model.setParams({"limits/totalnodes": node_limit, "limits/time": seconds_used + seconds_left})
            with _filtered_stderr():
                model.optimizeNogil()
        finally:
            _scip_lock.release()
        was_paused = model.getParam("limits/totalnodes") != node_limit  # A callback pauses SCIP by lowering the limit.
        if model.getStatus() != "totalnodelimit" or node_limit == max_nodes or was_paused or clock.expired:
            return
        batch = 2 * batch if model.getSolvingTime() - seconds_used < SCIP_BATCH_SECONDS else max(batch // 2, 1)


@contextmanager
def _filtered_stderr() -> Iterator[None]:
    """Capture file descriptor 2, and afterwards pass on every line that did not come from SCIP or SoPlex."""
    with ExitStack() as stack:
        try:
            captured, original_stderr = stack.enter_context(tempfile.TemporaryFile()), os.dup(2)
        except OSError:
            # Without a temporary file or a standard error, the solve runs unfiltered.
            yield
            return
        os.dup2(captured.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original_stderr, 2)
            os.close(original_stderr)
            captured.seek(0)
            with suppress(OSError):
                os.write(2, b"".join(line for line in captured if not _SCIP_MESSAGE.fullmatch(line)))
