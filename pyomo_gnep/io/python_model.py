"""Load a Pyomo model or a game by running the Python file that defines it, with an optional `.dat` file of data."""

import inspect
import io
import logging
import runpy
import sys
import tempfile
import traceback
from collections.abc import Callable
from pathlib import Path

from pyomo.common.log import LoggingIntercept
from pyomo.core import Model
from pyomo.core.base.block import BlockData

from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game

from .text import FilePath, read_text

# A function with one of these names is called to build the model.
BUILDER_FUNCTION_NAMES = ("build", "build_model", "create_model", "pyomo_create_model")


def read_python(path: FilePath, data: FilePath | None = None) -> Game | BlockData:
    """Run a Python file, and return its model or game. Trust the file as you would any program.

    Parameters
    ----------
    path : str or path-like
        The file. The result is its `model`, `game` or `m`, or else what its function `build()` returns, or else the
        only model that it defines.
    data : str or path-like, optional
        The `.dat` file of an AbstractModel.

    Returns
    -------
    Pyomo model or game

    Raises
    ------
    ModelError
        If the file raises anything, or it is not clear which model is meant.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "market.py")
    ...     _ = path.write_text("import pyomo.environ as pyo; model = pyo.ConcreteModel('market')")
    ...     model = pyomo_gnep.read_python(path)
    >>> model.name
    'market'
    """
    path = Path(path)
    text = read_text(path)
    # The file may import modules from its own folder.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        # Pyomo logs an error before raising it, which would report it twice.
        with LoggingIntercept(io.StringIO(), "pyomo", logging.ERROR):
            model = _find_model(path, _run_file(path, text))
            return _instantiate(model, path, data)
    except ModelError:
        raise
    except (Exception, SystemExit) as error:  # The user's code may raise anything.
        line = _failing_line(path, error)
        location = f"{path.name}, line {line}" if line else Path(data or path).name
        raise ModelError(f"{location}: {type(error).__name__}: {' '.join(str(error).split())}") from None
    finally:
        sys.path.remove(str(path.resolve().parent))


def _failing_line(path: Path, error: BaseException) -> int | None:
    """Return the last line of the user's file that the error passed through, or None if it arose elsewhere."""
    if isinstance(error, SyntaxError) and error.filename == str(path):
        return error.lineno
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    return lines[-1] if lines else None


def _run_file(path: Path, text: str) -> dict[str, object]:
    """Execute the file, whose decoded contents are `text`, and return its global variables."""
    # A file that declares its encoding is left to Python, unless its zero bytes show that it is UTF-16 or UTF-32.
    if b"\0" not in path.read_bytes() and "coding" in "".join(text.split("\n")[:2]):
        return runpy.run_path(str(path), run_name=path.stem)
    namespace: dict[str, object] = {"__name__": path.stem, "__file__": str(path)}
    exec(compile(text, str(path), "exec"), namespace)
    return namespace


def _find_model(path: Path, namespace: dict[str, object]) -> Game | BlockData:
    """Find the model among the file's globals: by a usual name, from a builder function, or as the only one."""
    models = {id(value): value for value in namespace.values() if isinstance(value, Model | Game)}
    for name in ("model", "game", "m"):
        if id(namespace.get(name)) in models:
            return namespace[name]
    for name in BUILDER_FUNCTION_NAMES:
        if callable(builder := namespace.get(name)):
            return _call_builder(builder)
    outermost = [model for model in models.values() if isinstance(model, Game) or model.parent_block() is None]
    if len(outermost) != 1:
        raise ModelError(
            f"{path.name} defines {len(outermost)} models. Name one `model`, or define a function build()."
        )
    return outermost[0]


def _call_builder(builder: Callable[..., Game | BlockData]) -> Game | BlockData:
    parameters = inspect.signature(builder).parameters.values()
    if builder.__name__ != "pyomo_create_model":
        return builder()
    # The command `pyomo solve` passes its own options to a function of this name. There are none here, so pass None.
    placeholders = [None for parameter in parameters if parameter.default is parameter.empty]
    return builder(*placeholders)


def _instantiate(model: Game | BlockData, path: Path, data: FilePath | None) -> Game | BlockData:
    """Return a concrete model or a game. An AbstractModel must come with a data file, and nothing else may."""
    is_abstract = isinstance(model, Model) and not model.is_constructed()
    if data is None:
        if is_abstract:
            raise ModelError(f"{path.name} holds an AbstractModel. Give its .dat file too, or call create_instance().")
        return model
    if not is_abstract:
        raise ModelError(f"The model in {path.name} is concrete, so {Path(data).name} would be ignored. Leave it out.")
    return _create_instance(model, data)


def _create_instance(model: Model, data: FilePath) -> BlockData:
    """Create an instance of an AbstractModel from a data file in any encoding."""
    text = read_text(data)
    suffix = Path(data).suffix
    if text.encode() == Path(data).read_bytes() and suffix.islower():
        return model.create_instance(str(data))
    # Pyomo reads only plain UTF-8, under a lower-case extension, so it is given a converted copy.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / f"data{suffix.lower() or '.dat'}"
        copy.write_text(text, encoding="utf-8")
        return model.create_instance(str(copy))
