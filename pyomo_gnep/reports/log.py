"""What a solve shows while it runs: an iteration log on request, and a progress line on a terminal."""

import sys
from typing import TextIO

from pyomo_gnep.games.game import Game
from pyomo_gnep.options import Options
from pyomo_gnep.results import Step

# A solve that is shorter than this shows no progress line.
PROGRESS_DELAY_SECONDS = 1.0
# The line is redrawn at this interval, since a faster one cannot be read.
PROGRESS_REFRESH_SECONDS = 0.2


class Log:
    """A context manager that writes the iteration log to the streams of the options `tee` and `logfile`.

    Without `tee`, and if stderr is a terminal, it keeps one progress line up to date there, and erases it on exit.
    """

    def __init__(self, options: Options) -> None:
        self._streams: list[TextIO] = [sys.stdout] if options.tee is True else list(options.tee or [])
        self._terminal = sys.stderr if not self._streams and sys.stderr and sys.stderr.isatty() else None
        self._file = open(options.logfile, "w", encoding="utf-8") if options.logfile else None  # noqa: SIM115
        if self._file is not None:
            self._streams.append(self._file)
        self._time_limit = options.time_limit
        self._steps = 0
        self._next_progress = PROGRESS_DELAY_SECONDS  # The time at which the progress line is next drawn.
        self._width = 0  # The length of the longest progress line, which the next must cover.

    def __enter__(self) -> "Log":
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", file=self._terminal, flush=True)
        if self._file is not None:
            self._file.close()

    def write(self, line: str) -> None:
        for stream in self._streams:
            print(line, file=stream, flush=True)

    def begin(self, game: Game, sources: list[str]) -> None:
        """Write the game's size, the names of the search methods that will run, and the header of the table."""
        markets = f"{len(game.markets)} markets, " if len(game.markets) else ""
        size = f"{game.n} variables, {len(game.constraints)} constraints"
        self.write(f"gnep_dc: {game.optimising_players} players, {markets}{size}")
        self.write(f"sources: {', '.join(dict.fromkeys(sources))}")
        self.write(f"{'iter':>6} {'seconds':>8} {'gap':>10} {'regret':>10}  source")

    def step(self, step: Step) -> None:
        """Write one line of the table."""
        self._steps += 1
        if self._streams:
            gap, regret = ("-" if value is None else f"{value:.3e}" for value in (step.gap, step.regret))
            self.write(f"{self._steps:>6} {step.seconds:>8.3f} {gap:>10} {regret:>10}  {step.source}")

    def progress(self, seconds: float, points: int, regret: float, found: int) -> None:
        """Redraw the progress line if it is due, with the number of `points` checked and of equilibria `found`."""
        if self._terminal is None or seconds < self._next_progress:
            return
        self._next_progress = seconds + PROGRESS_REFRESH_SECONDS
        best = f"{found} equilibria" if found else f"least regret {regret:.3g}"
        line = f"gnep_dc: {seconds:.0f} of {self._time_limit:g} s, {points} points checked, {best} (Ctrl-C stops)"
        print("\r" + line.ljust(self._width), end="", file=self._terminal, flush=True)
        self._width = max(self._width, len(line))
