"""The time limit of one solve, and the effort spent on it."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import OutOfTime

MS = 1000.0  # a nominal millisecond of work
MIN_TIME_LIMIT = 1e-3  # seconds; several subsolvers read zero as no limit
LONGEST_LIMIT = 1e9  # seconds; stands for no limit, since not every subsolver accepts infinity


class Clock:
    """A deadline that Ctrl-C brings forward to now, and a count of the work done.

    Work is counted in nominal microseconds, estimated from sizes and iteration counts. Sharing effort by work and
    not by seconds makes a search repeatable.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self.started = time.monotonic()
        self.deadline = self.started + seconds
        self.interrupted = False
        self.work = 0.0
        self._listener: int | None = None  # the thread in which Ctrl-C is ours to handle

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        """Seconds left, in the range that every subsolver accepts as a limit."""
        return min(max(self.deadline - time.monotonic(), MIN_TIME_LIMIT), LONGEST_LIMIT)

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self.deadline

    @property
    def handles_ctrl_c(self) -> bool:
        return self._listener == threading.get_ident()

    def check(self) -> None:
        if self.expired:
            raise OutOfTime

    def interrupt(self) -> None:
        self.interrupted = True
        self.deadline = time.monotonic()

    def allow(self, seconds: float) -> None:
        """Set the deadline this far from now."""
        self.deadline = time.monotonic() + seconds

    @contextmanager
    def at_most(self, seconds: float) -> Iterator[None]:
        """Bring the deadline forward for the work inside."""
        deadline = self.deadline
        self.deadline = min(deadline, time.monotonic() + seconds)
        try:
            yield
        finally:
            if not self.interrupted:
                self.deadline = deadline

    @contextmanager
    def stopped_by_ctrl_c(self) -> Iterator[None]:
        """Turn the first Ctrl-C into an expiry, so that it cannot strike inside a subsolver. A second one raises."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def expire(*_: object) -> None:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self.interrupt()

        signal.signal(signal.SIGINT, expire)
        self._listener = threading.get_ident()
        try:
            yield
        finally:
            self._listener = None
            signal.signal(signal.SIGINT, signal.default_int_handler)
