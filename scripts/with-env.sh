#!/usr/bin/env bash
# Run a command in an environment that has DOLFINx and this checkout: the active one as it is, if
# it has DOLFINx, or else .venv, which is made and filled from requirements/LOCK.txt as needed.
# Usage: with-env.sh LOCK... -- COMMAND...
set -euo pipefail
cd "$(dirname "$0")/.."

locks=()
while [[ $1 != -- ]]; do locks+=("$1") && shift; done
shift

fail() { printf '%s\n' "$@" >&2 && exit 1; }

has_own_dolfinx() {
    python3 - 2>/dev/null <<'END'
import os, sys

if os.path.realpath(sys.prefix) in map(os.path.realpath, (".venv", ".venv-fem")):
    sys.exit(1)
from mpi4py import MPI
import dolfinx

# The range in pyproject.toml.
sys.exit(not (0, 11) <= tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 12))
END
}

check_compiler() {
    local compiler=${CC:-$("$1" -c "import sysconfig; print(sysconfig.get_config_var('CC'))")}
    command -v "${compiler%% *}" >/dev/null || fail \
        "FEniCSx compiles forms with a C compiler, and ${compiler%% *} was not found." \
        "Install it (apt-get install gcc libc6-dev, or dnf install gcc), or name another in CC."
}

use_active_environment() {
    check_compiler python3
    python3 - "${locks[@]}" <<'END'
import importlib.util, sys

needs = {
    "fem": "h5py matplotlib meshio petsc4py scipy slepc4py threadpoolctl tqdm",
    "test": "hypothesis pytest pytest_timeout tifffile xdist",
    "dev": "importlinter mypy ruff",
    "bench": "pymor sklearn",
}
names = [name for lock in sys.argv[1:] for name in needs[lock].split()]
missing = " ".join(name for name in names if not importlib.util.find_spec(name))
if missing:
    missing = missing.replace("importlinter", "import-linter").replace("xdist", "pytest-xdist").replace("sklearn", "scikit-learn").replace("_", "-")
    sys.exit(f"{sys.executable} has DOLFINx, so it is used as it is. Install into it: {missing}")
END
    # Nothing is installed, so the command and the package come from the checkout.
    local python bin=$PWD/build/bin
    python=$(python3 -c "import sys; print(sys.executable)")
    mkdir -p "$bin"
    printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$python" >"$bin/python"
    printf '#!/usr/bin/env bash\nexec %q -c %q "$@"\n' "$python" \
        "import sys; from fx_l2rom.cli.main import main; sys.exit(main())" >"$bin/fx-l2rom"
    chmod +x "$bin/python" "$bin/fx-l2rom"
    export PATH=$bin:$PATH PYTHONPATH=$PWD${PYTHONPATH:+:$PYTHONPATH}
}

# The DOLFINx wheel is built for Python 3.12 to 3.14.
suits() { "$1/bin/python" -c "import sys; sys.exit(not 12 <= sys.version_info[1] <= 14)" 2>/dev/null; }

# Install unless this file was installed, from this folder, as it now stands.
install() {
    local stamp=$venv/.installed-${1##*/} state
    state="$PWD $(cksum <"$1")"
    [[ -f $stamp && $(<"$stamp") == "$state" ]] && return
    echo "Installing $1 into ${venv##*/}" >&2
    "$venv/bin/python" -m pip --version >/dev/null 2>&1 || "$venv/bin/python" -m ensurepip >&2
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "${@:2}" >&2
    echo "$state" >"$stamp"
}

use_own_environment() {
    [[ $(uname -sm) == "Linux x86_64" ]] || fail \
        "The DOLFINx wheel is for Linux on x86-64. Use conda or Docker: see docs/install.md."
    venv=$PWD/.venv
    if [[ -e $venv ]] && ! suits "$venv"; then
        echo ".venv has no Python 3.12 to 3.14, so it is left alone and .venv-fem is used" >&2
        venv=$PWD/.venv-fem
    fi
    if ! suits "$venv"; then
        local python
        python=$(bash scripts/find-python.sh 12 14 headers)
        "$python" -m venv --clear "$venv"
    fi
    check_compiler "$venv/bin/python"
    for lock in "${locks[@]}"; do
        install "requirements/$lock.txt" --require-hashes -r "requirements/$lock.txt"
    done
    install pyproject.toml --no-deps --no-build-isolation --editable .
    export PATH=$venv/bin:$PATH
}

if has_own_dolfinx; then use_active_environment; else use_own_environment; fi
exec "$@"
