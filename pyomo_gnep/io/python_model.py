"""A Pyomo model in a Python file, with an optional `.dat` file."""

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

BUILDERS = ("build", "build_model", "create_model", "pyomo_create_model")


def read_python(path: FilePath, data: FilePath | None = None) -> Game | BlockData:
    """Run a Python file, and return its model or game. Trust the file as you would any program.

    Parameters
    ----------
    path : str or path-like
        It defines `model`, `game` or `m`; else a function `build()`; else only one model.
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
    sys.path.insert(0, str(path.resolve().parent))
    try:
        with LoggingIntercept(io.StringIO(), "pyomo", logging.ERROR):
            model = _find_model(path, _run(path, text))
            return _instance(model, path, data)
    except ModelError:
        raise
    except (Exception, SystemExit) as error:  # the user's code may raise anything
        line = _failing_line(path, error)
        place = f"{path.name}, line {line}" if line else Path(data or path).name
        raise ModelError(f"{place}: {type(error).__name__}: {' '.join(str(error).split())}") from None
    finally:
        sys.path.remove(str(path.resolve().parent))


def _failing_line(path: Path, error: BaseException) -> int | None:
    if isinstance(error, SyntaxError) and error.filename == str(path):
        return error.lineno
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    return lines[-1] if lines else None


def _run(path: Path, text: str) -> dict[str, object]:
    if b"\0" not in path.read_bytes() and "coding" in "".join(text.split("\n")[:2]):
        return runpy.run_path(str(path), run_name=path.stem)  # Python knows best what its own declaration means
    names: dict[str, object] = {"__name__": path.stem, "__file__": str(path)}
    exec(compile(text, str(path), "exec"), names)
    return names


def _find_model(path: Path, names: dict[str, object]) -> Game | BlockData:
    models = {id(value): value for value in names.values() if isinstance(value, Model | Game)}
    for name in ("model", "game", "m"):
        if id(names.get(name)) in models:
            return names[name]
    for name in BUILDERS:
        if callable(builder := names.get(name)):
            return _build(builder)
    outermost = [model for model in models.values() if isinstance(model, Game) or model.parent_block() is None]
    if len(outermost) != 1:
        raise ModelError(
            f"{path.name} defines {len(outermost)} models. Name one `model`, or define a function build()."
        )
    return outermost[0]


def _build(builder: Callable[..., Game | BlockData]) -> Game | BlockData:
    parameters = inspect.signature(builder).parameters.values()
    if builder.__name__ != "pyomo_create_model":
        return builder()
    # `pyomo solve` passes its own options to this function, and there are none here.
    placeholders = [None for parameter in parameters if parameter.default is parameter.empty]
    return builder(*placeholders)


def _instance(model: Game | BlockData, path: Path, data: FilePath | None) -> Game | BlockData:
    is_abstract = isinstance(model, Model) and not model.is_constructed()
    if data is None:
        if is_abstract:
            raise ModelError(f"{path.name} holds an AbstractModel. Give its .dat file too, or call create_instance().")
        return model
    if not is_abstract:
        raise ModelError(f"The model in {path.name} is concrete, so {Path(data).name} would be ignored. Leave it out.")
    return _with_data(model, data)


def _with_data(model: Model, data: FilePath) -> BlockData:
    text = read_text(data)
    suffix = Path(data).suffix
    if text.encode() == Path(data).read_bytes() and suffix.islower():
        return model.create_instance(str(data))
    with tempfile.TemporaryDirectory() as folder:  # Pyomo reads plain UTF-8 only, under a lower-case extension
        copy = Path(folder) / f"data{suffix.lower() or '.dat'}"
        copy.write_text(text, encoding="utf-8")
        return model.create_instance(str(copy))
