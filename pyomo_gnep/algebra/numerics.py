"""The floating-point and threading settings under which every solve runs, and which are restored after it."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Protocol

import numpy as np
from threadpoolctl import ThreadpoolController


class _ThreadLimit(Protocol):
    """The handle that threadpoolctl returns when it limits the number of threads."""

    def restore_original_limits(self) -> None: ...


_lock = threading.Lock()
# This stack has an entry for each solve in progress, whether nested or in another thread. Only the bottom entry holds
# a limit, so the user's number of BLAS threads is restored when the last solve ends.
_thread_limits: list[_ThreadLimit | None] = []


@cache
def _blas_controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def numerical_settings() -> Iterator[None]:
    """Silence NumPy's floating-point warnings and limit BLAS to one thread, for the length of a `with` block.

    Infinities and NaNs are ordinary values in this package, and BLAS threads cost more than they save on its many small
    systems.
    """
    with _lock:
        _thread_limits.append(None if _thread_limits else _blas_controller().limit(limits=1))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        # HiGHS keeps this thread's pool at the size of its first solve, and would then refuse any other value of its
        # option `threads`. The reset must not wait for the pool's threads, which do not exist in a forked worker.
        if (highspy := sys.modules.get("highspy")) is not None and hasattr(highspy, "Highs"):
            highspy.Highs.resetGlobalScheduler(False)
        with _lock:
            if (limit := _thread_limits.pop()) is not None:
                limit.restore_original_limits()
