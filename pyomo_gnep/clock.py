"""Track the time limit of one solve and the effort spent on it, and let Ctrl-C end the solve cleanly."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import OutOfTime

# This is one millisecond in the unit of `Clock.work`, which is a nominal microsecond.
WORK_PER_MILLISECOND = 1000.0
# A subsolver gets at least this many seconds, since several of them read zero as no limit.
MIN_TIME_LIMIT = 1e-3
# A step that cannot be interrupted may pass the deadline by this many seconds.
MAX_OVERRUN_SECONDS = 1.0
# This many seconds stand for no limit, since not every subsolver accepts infinity.
MAX_TIME_LIMIT = 1e9


class Clock:
    """A deadline, which Ctrl-C brings forward to the present, and a count of the work done.

    Each algorithm adds its own effort to `work`, in nominal microseconds that it estimates from problem sizes and
    iteration counts. The search divides its effort among its methods by work and not by measured time, which makes it
    repeatable.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self.started = time.monotonic()
        self.deadline = self.started + seconds
        self.interrupted = False
        self.work = 0.0
        self.seconds_by_stage: dict[str, float] = {}
        self._is_timing = False
        # This identifies the thread that has installed this clock's handler for Ctrl-C, if one has.
        self._ctrl_c_thread: int | None = None

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        """The number of seconds left, clipped to the range that every subsolver accepts as a time limit."""
        return min(max(self.deadline - time.monotonic(), MIN_TIME_LIMIT), MAX_TIME_LIMIT)

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self.deadline

    @property
    def handles_ctrl_c(self) -> bool:
        """Whether the calling thread is inside `stopped_by_ctrl_c`, and has installed its signal handler."""
        return self._ctrl_c_thread == threading.get_ident()

    def check(self) -> None:
        """Raise OutOfTime if the deadline has passed."""
        if self.expired:
            raise OutOfTime

    def allows(self, seconds: float) -> bool:
        """Test whether a step that takes this long, and cannot be interrupted, may begin."""
        return time.monotonic() + seconds <= self.deadline + MAX_OVERRUN_SECONDS

    def interrupt(self) -> None:
        """Make the clock expire now, and record that the user interrupted the solve."""
        self.interrupted = True
        self.deadline = time.monotonic()

    def allow(self, seconds: float) -> None:
        """Set the deadline to this many seconds from now."""
        self.deadline = time.monotonic() + seconds

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the time of a `with` block to this stage's. A block inside another counts only for the outer one."""
        was_timing, self._is_timing, start = self._is_timing, True, time.monotonic()
        try:
            yield
        finally:
            self._is_timing = was_timing
            if not was_timing:
                self.seconds_by_stage[stage] = self.seconds_by_stage.get(stage, 0.0) + time.monotonic() - start

    @contextmanager
    def at_most(self, seconds: float) -> Iterator[None]:
        """Limit a `with` block to this many seconds. The old deadline is then restored, unless the user interrupted."""
        deadline = self.deadline
        self.deadline = min(deadline, time.monotonic() + seconds)
        try:
            yield
        finally:
            if not self.interrupted:
                self.deadline = deadline

    @contextmanager
    def stopped_by_ctrl_c(self) -> Iterator[None]:
        """Make the first Ctrl-C inside a `with` block expire the clock, so that no exception arises in a subsolver.

        A second Ctrl-C raises KeyboardInterrupt as usual. Nothing is changed outside the main thread, where Python
        allows no signal handler, or if the program has installed its own.
        """
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def expire(*_: object) -> None:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self.interrupt()

        signal.signal(signal.SIGINT, expire)
        self._ctrl_c_thread = threading.get_ident()
        try:
            yield
        finally:
            self._ctrl_c_thread = None
            signal.signal(signal.SIGINT, signal.default_int_handler)
