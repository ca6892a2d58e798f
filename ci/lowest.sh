#!/usr/bin/env bash
# Runs the tests with every requirement of setup.cfg at its lowest version. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${LOWEST_VENV:-.venv-lowest}
test -x "$venv/bin/python" || "${PYTHON:-python3}" -m venv "$venv"
sed -n 's/^ \+\([a-z-]\+\)>=\([0-9.]\+\)$/\1==\2/p' setup.cfg > "$venv/floors.txt"
# The oldest matplotlib warns under a newer pyparsing.
"$venv/bin/python" -m pip install --quiet --constraint "$venv/floors.txt" --editable ".[plot,pandas,dask]" \
  "pyparsing<3.3" hypothesis pint pyomo-pounce pytest pytest-xdist
"$venv/bin/python" -m pytest -q -n 2 "$@"
