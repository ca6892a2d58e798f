"""The command `pyomo-gnep`, with the subcommands `solve`, `check` and `verify`.

It reads a game from a Pyomo model, a Gambit .nfg file or CSV payoff tables, calls the public function for the task, and
prints the answer as a table or as JSON.
"""

import argparse
import ctypes
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData

from pyomo_gnep.api.solving import check_equilibrium, find_equilibria, solve
from pyomo_gnep.api.studies import find_mixed_equilibrium
from pyomo_gnep.api.verifying import verify
from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game
from pyomo_gnep.io.csv_labels import CSV_LABEL_OPTIONS
from pyomo_gnep.io.csv_tables import read_csv
from pyomo_gnep.io.json_results import Answer, read_point, to_json
from pyomo_gnep.io.nfg import read_nfg
from pyomo_gnep.io.python_model import read_python
from pyomo_gnep.io.text import parse_number, quoted
from pyomo_gnep.modeling.reading.reader import read
from pyomo_gnep.options import Options
from pyomo_gnep.reports.outcome import EQUILIBRIUM_STATUSES
from pyomo_gnep.reports.plots.figures import check_plot_path
from pyomo_gnep.reports.plots.overview import plot_result
from pyomo_gnep.results import Certificate, Equilibria, GameResult, MixedResult
from pyomo_gnep.verification.report import Verification
from pyomo_gnep.version import __version__

# These are the exit statuses. The last is the one by which a shell reports Ctrl-C.
EXIT_CERTIFIED = 0
EXIT_NONE_FOUND = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130

# These options become flags of `solve`. The other two make sense only in Python.
_SOLVE_OPTIONS = [option for option in fields(Options) if option.name not in ("executor", "load_solutions")]
# These are flags of `check` too.
_CHECK_OPTIONS = ("tol", "time_limit", "global_solver")
# Files with these suffixes are read as payoff tables.
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt"}


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises `ValueError` instead of exiting, so that `main` reports all errors alike."""

    def __init__(self, **keywords: Any) -> None:  # For a subcommand, argparse chooses the keywords.
        super().__init__(allow_abbrev=False, **keywords)
        self._negative_number_matcher = re.compile(r"-\.?[0-9]")  # This makes the -1,0 of `--point -1,0` a value.

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    """Return the parser of the subcommands, with a flag for each solver option."""
    parser = _Parser(
        prog="pyomo-gnep",
        description="Certified generalized Nash equilibria.",
        epilog="Exit status: 0 for a certified equilibrium or a verified answer, 1 otherwise, 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"pyomo-gnep {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solving = commands.add_parser("solve", help="find an equilibrium")
    checking = commands.add_parser("check", help="check whether a point is an equilibrium")
    verifying = commands.add_parser("verify", help="check a stored answer, given last, with none of the solver's code")
    for command in (solving, checking, verifying):
        command.add_argument("files", nargs="+", metavar="FILE", help="model.py [data.dat], game.nfg, or A.csv B.csv")
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.add_argument("--encoding", help="of an .nfg or CSV file that is not Unicode, such as cp1251")
        command.add_argument("--decimal", choices=".,", metavar="MARK", help="the decimal mark of a CSV file")
        command.add_argument(
            "--labels", choices=list(CSV_LABEL_OPTIONS), help="which of a CSV table's rows and columns have labels"
        )
    for option in _SOLVE_OPTIONS:
        flag = "--" + option.name.replace("_", "-")
        action = "store_true" if option.name in ("tee", "pure") else "store"
        solving.add_argument(flag, action=action, help=option.metadata["help"])
        if option.name in _CHECK_OPTIONS:
            checking.add_argument(flag, action=action, help=option.metadata["help"])
    verifying.add_argument("--tol", help="the largest gain allowed, as a share of the payoff")
    verifying.add_argument("--time-limit", help="seconds for the checker's searches")
    solving.add_argument("--all", action="store_true", help="list all equilibria")
    solving.add_argument("--mixed", action="store_true", help="find an equilibrium in mixed strategies")
    solving.add_argument(
        "--plot", metavar="FILE", help="save plots of the answer and the search, as .png, .svg or .pdf"
    )
    checking.add_argument("--point", help="a JSON file, or numbers such as 1,1/4; by default the model's own values")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Bad input is reported in one line, without a traceback."""
    argv = sys.argv[1:] if argv is None else list(argv)
    # A name that the terminal cannot encode must not end the run.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    as_json = "--json" in argv  # This is known before parsing, so that an error in the arguments is JSON too.
    try:
        arguments = _parser().parse_args(argv)
        with _output_to_stderr() if as_json else nullcontext(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            answer = _COMMANDS[arguments.command](arguments)
        print(to_json(answer) if as_json else answer, flush=True)
    except BrokenPipeError:
        # The reader has closed the pipe. Python flushes stdout again at exit, which must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_NONE_FOUND
    except (ValueError, OSError, ImportError) as error:
        one_line = " ".join(f"pyomo-gnep: {error}".split())
        print(one_line, file=sys.stderr)
        if as_json:
            print(to_json(error))
        return EXIT_BAD_INPUT
    except KeyboardInterrupt:
        print("pyomo-gnep: interrupted", file=sys.stderr)
        return EXIT_INTERRUPTED
    certified = answer.status in EQUILIBRIUM_STATUSES if isinstance(answer, GameResult | MixedResult) else bool(answer)
    return EXIT_CERTIFIED if certified else EXIT_NONE_FOUND


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"pyomo-gnep: warning: {message}", file=sys.stderr)


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keep the user's prints and the solvers' own, such as SCIP's on Ctrl-C, out of the JSON."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        # Flush the C library's buffers before stdout is restored. On Windows, `CDLL(None)` fails.
        with suppress(OSError, TypeError):
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def _solve(arguments: argparse.Namespace) -> GameResult | Equilibria | MixedResult:
    """Run the subcommand `solve`, and save its plot if one is asked for."""
    options = {option.name: getattr(arguments, option.name) for option in _SOLVE_OPTIONS}
    Options.parse(options)  # Refuse a bad option before a long read.
    if arguments.plot:
        check_plot_path(arguments.plot)
    if arguments.mixed and arguments.all:
        raise ValueError("--mixed cannot go with --all. Leave one out.")
    game = _load(arguments.files, arguments)
    search = find_mixed_equilibrium if arguments.mixed else find_equilibria if arguments.all else solve
    answer = search(game, load_solutions=False, **options)
    if arguments.plot:
        results = list(answer) if isinstance(answer, Equilibria) else [answer]
        if results and (results[0].players or getattr(results[0], "x", None) is not None):
            plot_result(results[0], game).savefig(arguments.plot)
        else:
            print("pyomo-gnep: there is no point to plot", file=sys.stderr)
    return answer


def _check(arguments: argparse.Namespace) -> Certificate:
    """Run the subcommand `check`. The point comes from --point, a last JSON file, or the model's own values."""
    files, point = list(arguments.files), arguments.point
    if point is None and len(files) > 1 and Path(files[-1]).suffix.lower() == ".json":
        point = files.pop()
    game = _load(files, arguments)
    if point is None and Path(files[0]).suffix.lower() != ".py":
        raise ModelError("There is no point to check. Give one with --point.")
    x = None if point is None else _parse_point(point, game)
    return check_equilibrium(
        game, x, tol=arguments.tol, time_limit=arguments.time_limit, global_solver=arguments.global_solver
    )


def _verify(arguments: argparse.Namespace) -> Verification:
    """Run the subcommand `verify`, whose last file is the answer."""
    *files, answer = arguments.files
    if not files:
        raise ModelError("Give the model, and then the output of `solve --json`: verify model.py answer.json.")
    return verify(_load(files, arguments), answer, tol=arguments.tol, time_limit=arguments.time_limit)


_COMMANDS: dict[str, Callable[[argparse.Namespace], Answer]] = {"solve": _solve, "check": _check, "verify": _verify}


def _parse_point(given: str, game_or_model: Game | BlockData) -> ArrayLike:
    """Read a point from a JSON file, or from a list of numbers such as "1,1/4"."""
    if given.lower().endswith(".json") or os.path.exists(given):
        return read_point(given, read(game_or_model)[0])
    values = []
    for word in re.findall(r"[^\s,;]+", given.strip("[]() ")):
        value = parse_number(word)
        if value is None:
            raise ModelError(f"--point holds {quoted(word)}. Give numbers separated by commas, or a JSON file.")
        values.append(value)
    return values


def _load(files: list[str], arguments: argparse.Namespace) -> Game | BlockData:
    """Read the game or the model from these files, in the format that their suffixes indicate."""
    suffixes = [Path(file).suffix.lower() for file in files]
    if suffixes in ([".py"], [".py", ".dat"]):
        return read_python(*files)
    if suffixes == [".nfg"]:
        return read_nfg(files[0], arguments.encoding)
    if len(files) <= 2 and _TABLE_SUFFIXES.issuperset(suffixes):
        second = files[1] if len(files) == 2 else None
        return read_csv(files[0], second, arguments.encoding, arguments.decimal, arguments.labels)
    raise ModelError(
        f"Cannot tell what to do with {' '.join(files)}. Give model.py [data.dat], game.nfg, or A.csv B.csv."
    )
