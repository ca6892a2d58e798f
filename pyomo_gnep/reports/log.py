"""What a solve shows while it runs: an iteration log on request, and a progress line on a terminal."""

import sys
from typing import TextIO

from pyomo_gnep.games.game import Game
from pyomo_gnep.options import Options
from pyomo_gnep.results import Step

QUIET_SECONDS = 1.0  # a solve that is shorter shows no progress
REFRESH_SECONDS = 0.2  # a faster progress line cannot be read


class Log:
    def __init__(self, options: Options) -> None:
        self._streams: list[TextIO] = [sys.stdout] if options.tee is True else list(options.tee or [])
        self._terminal = sys.stderr if not self._streams and sys.stderr and sys.stderr.isatty() else None
        self._file = open(options.logfile, "w", encoding="utf-8") if options.logfile else None  # noqa: SIM115
        if self._file is not None:
            self._streams.append(self._file)
        self._limit = options.time_limit
        self._steps = 0
        self._due = QUIET_SECONDS  # when the progress line is next drawn
        self._width = 0  # of the longest progress line, which the next must cover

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
        markets = f"{len(game.markets)} markets, " if len(game.markets) else ""
        size = f"{game.n} variables, {len(game.constraints)} constraints"
        self.write(f"gnep_dc: {game.optimising_players} players, {markets}{size}")
        self.write(f"sources: {', '.join(dict.fromkeys(sources))}")
        self.write(f"{'iter':>6} {'seconds':>8} {'gap':>10} {'regret':>10}  source")

    def step(self, step: Step) -> None:
        self._steps += 1
        if self._streams:
            gap, regret = ("-" if value is None else f"{value:.3e}" for value in (step.gap, step.regret))
            self.write(f"{self._steps:>6} {step.seconds:>8.3f} {gap:>10} {regret:>10}  {step.source}")

    def progress(self, seconds: float, points: int, regret: float, found: int) -> None:
        if self._terminal is None or seconds < self._due:
            return
        self._due = seconds + REFRESH_SECONDS
        best = f"{found} equilibria" if found else f"least regret {regret:.3g}"
        line = f"gnep_dc: {seconds:.0f} of {self._limit:g} s, {points} points judged, {best} (Ctrl-C stops)"
        print("\r" + line.ljust(self._width), end="", file=self._terminal, flush=True)
        self._width = max(self._width, len(line))
