"""A Pyomo model in a Python file, with an optional `.dat` file."""

import inspect
import io
import logging
import runpy
import sys
import tempfile
import traceback
from pathlib import Path
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.core import Model

from pyomo_gnep.errors import ModelError
from pyomo_gnep.games.game import Game

from .text import FilePath, read_text

BUILDERS = ("build", "build_model", "create_model", "pyomo_create_model")


def read_python(path: FilePath, data: FilePath | None = None) -> Any:
    """Run the file and return its model or game: `model`, the only one that it defines, or what `build()` returns."""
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
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = (
            error.lineno
            if isinstance(error, SyntaxError) and error.filename == str(path)
            else lines[-1]
            if lines
            else None
        )
        place = f"{path.name}, line {line}" if line else Path(data or path).name
        raise ModelError(f"{place}: {type(error).__name__}: {' '.join(str(error).split())}") from None
    finally:
        sys.path.remove(str(path.resolve().parent))


def _run(path: Path, text: str) -> dict[str, Any]:
    if b"\0" not in path.read_bytes() and "coding" in "".join(text.split("\n")[:2]):
        return runpy.run_path(str(path), run_name=path.stem)  # Python knows best what its own declaration means
    names = {"__name__": path.stem, "__file__": str(path)}
    exec(compile(text, str(path), "exec"), names)
    return names


def _find_model(path: Path, names: dict[str, Any]) -> Any:
    models = {id(value): value for value in names.values() if isinstance(value, Model | Game)}
    for name in ("model", "game", "m"):
        if id(names.get(name)) in models:
            return names[name]
    for builder in (names[name] for name in BUILDERS if callable(names.get(name))):
        required = [p for p in inspect.signature(builder).parameters.values() if p.default is p.empty]
        return builder(*[None] * len(required)) if builder.__name__ == "pyomo_create_model" else builder()
    outermost = [model for model in models.values() if isinstance(model, Game) or model.parent_block() is None]
    if len(outermost) != 1:
        raise ModelError(
            f"{path.name} defines {len(outermost)} models. Name one `model`, or define a function build()."
        )
    return outermost[0]


def _instance(model: Any, path: Path, data: FilePath | None) -> Any:
    is_abstract = isinstance(model, Model) and not model.is_constructed()
    if data is None:
        if is_abstract:
            raise ModelError(f"{path.name} holds an AbstractModel. Give its .dat file too, or call create_instance().")
        return model
    if not is_abstract:
        raise ModelError(f"The model in {path.name} is concrete, so {Path(data).name} would be ignored. Leave it out.")
    text = read_text(data)
    if text.encode() == Path(data).read_bytes():
        return model.create_instance(str(data))
    with tempfile.TemporaryDirectory() as folder:  # Pyomo reads plain UTF-8 only
        copy = Path(folder) / "data.dat"
        copy.write_text(text, encoding="utf-8")
        return model.create_instance(str(copy))
