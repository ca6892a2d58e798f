#!/usr/bin/env bash
# Installs the last commit from a wheel and from a git URL, outside the checkout, and solves a game with each.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone --quiet "$checkout" source
cp source/ci/installed.py source/README.md .

for route in wheel git; do
  "${PYTHON:-python3}" -m venv "$route"
  if [ "$route" = wheel ]; then
    wheel/bin/pip wheel --quiet --no-deps --wheel-dir wheels ./source
    wheel/bin/pip install --quiet wheels/*.whl
  else
    git/bin/pip install --quiet "git+file://$checkout"
  fi
  "$route/bin/python" installed.py
  "$route/bin/pyomo-gnep" solve source/models/battle.nfg > /dev/null
  echo "The install from $route works."
done
