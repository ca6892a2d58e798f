"""Every code block of the README and the docs runs, and so does every example model."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest

import pyomo_gnep

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, monkeypatch, capsys):
    """A page's Python blocks share their names. A `text` block is the output of the block before it."""
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"])
    names, printed = {"__name__": "page"}, ""
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.M):
        if language == "python":
            exec(code, names)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = "".join(map(run_command, code.splitlines()))
        else:
            assert language == "text" and code.strip() == printed.strip()


def run_command(line):
    """Commands that install packages or run these tests are only rehearsed."""
    words = shlex.split(line, comments=True)
    if words[0] in ("make", "pip"):
        rehearsal = ["--dry-run"] + ["--no-deps"] * (words[0] == "pip")
        return subprocess.run(words + rehearsal, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    return subprocess.run(line, shell=True, check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", page.read_text(encoding="utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / target if target else page).read_text(encoding="utf-8"), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in pyomo_gnep.__all__ if f"`{name}" not in text] == []


@pytest.mark.parametrize("model", sorted((ROOT / "models").glob("[a-z]*.py")), ids=lambda model: model.name)
def test_example_models(model, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(model), run_name="__main__")
    assert re.search(
        "equilibrium: (Every market clears. )?No player can gain|proved that there is no other", capsys.readouterr().out
    )
