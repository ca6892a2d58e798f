"""The floating-point and threading settings under which all numerical work runs."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Protocol

import numpy as np
from threadpoolctl import ThreadpoolController


class _Limit(Protocol):
    def restore_original_limits(self) -> None: ...


_lock = threading.Lock()
_limits: list[_Limit | None] = []  # one entry for each solve under way; the first knows the user's setting


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def numerical_settings() -> Iterator[None]:
    """Infinities are ordinary values here, and BLAS threads cost more than they save on so many small systems."""
    with _lock:
        _limits.append(None if _limits else _blas().limit(limits=1))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        # HiGHS keeps this thread's pool at the size of its first solve, and then refuses any other `threads`.
        if (highspy := sys.modules.get("highspy")) is not None and hasattr(highspy, "Highs"):
            highspy.Highs.resetGlobalScheduler(False)  # no waiting: in a forked worker its threads are not there
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()
