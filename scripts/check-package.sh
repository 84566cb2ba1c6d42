#!/usr/bin/env bash
# Install the package outside the checkout, with [fem] and on Python 3.11 without, and use it.
# Usage: check-package.sh [wheel|git]    (git installs the last commit from a local git URL)
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH

new=$(bash "$root/scripts/find-python.sh" 12 14 headers)
old=$(bash "$root/scripts/find-python.sh" 11 11)
"$new" -m venv fem
"$old" -m venv base

if [[ ${1:-wheel} == git ]]; then
    # An older pip refuses a git URL without a host.
    source=git+file://localhost$root
else
    # A copy, so that files left in the checkout's build folder cannot enter the wheel.
    mkdir copy
    cp -r "$root"/{pyproject.toml,README.md,LICENSE,fx_l2rom} copy
    fem/bin/pip wheel --quiet --no-deps --wheel-dir dist ./copy
    rm -r copy
    source=file://$(echo "$work"/dist/*.whl)
fi

echo "With [fem]: run"
grep -o '^[a-z][^ ]*==[^ ]*' "$root/requirements/fem.txt" >pins.txt
fem/bin/pip install --quiet --constraint pins.txt "fx_l2rom[fem] @ $source"
fem/bin/mpirun -n 2 fem/bin/fx-l2rom run diffusion --fine 64 --coarse 4 --out result </dev/null

echo "On Python 3.11 without FEniCS: eval, fit, uq"
base/bin/pip install --quiet "fx_l2rom @ $source"
{ echo mu && LC_ALL=C seq 0.25 0.25 10; } >points.csv
base/bin/fx-l2rom eval result/model.npz points.csv >samples.csv
base/bin/fx-l2rom fit samples.csv --inputs mu --order 3 --out fitted.npz
base/bin/fx-l2rom uq fitted.npz | base/bin/python -m json.tool >/dev/null
if base/bin/fx-l2rom run diffusion --out refused 2>refusal.txt || ! grep -qF '[fem]' refusal.txt; then
    echo "Without FEniCS, run should say how to get it. It said:" >&2 && cat refusal.txt >&2
    exit 1
fi
base/bin/python - <<'END'
from importlib.resources import files

import numpy as np

import fx_l2rom as fx

assert files("fx_l2rom").joinpath("py.typed").is_file()
points = np.linspace(0.3, 9.9, 17)
saved, fitted = (fx.load(path).output(points) for path in ("result/model.npz", "fitted.npz"))
np.testing.assert_allclose(fitted, saved, rtol=1e-3)
END
echo "The package works both ways."
