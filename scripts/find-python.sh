#!/usr/bin/env bash
# Print a Python from 3.LOW to 3.HIGH that can make a virtual environment; with "headers", one
# that can also compile extensions. Candidates are run, since a pyenv shim may exist and fail.
# Usage: find-python.sh LOW HIGH [headers]
set -euo pipefail
low=$1 high=$2 headers=${3:-}

candidates=(python3 python)
for minor in $(seq "$low" "$high"); do
    candidates+=("python3.$minor" "${PYENV_ROOT:-${HOME:-}/.pyenv}/versions/3.$minor".*/bin/python)
done
[[ -z ${PYTHON:-} ]] || candidates=("$PYTHON" "${candidates[@]}")

for candidate in "${candidates[@]}"; do
    "$candidate" -c "
import ensurepip, os, sys, sysconfig, venv
header = os.path.join(sysconfig.get_path('include'), 'Python.h')
if not (3, $low) <= sys.version_info[:2] <= (3, $high) or ('$headers' and not os.path.exists(header)):
    sys.exit(1)
print(os.path.realpath(sys.executable))" 2>/dev/null && exit
done

versions="3.$low"
[[ $low == "$high" ]] || versions+=" to 3.$high"
cat >&2 <<END
Found no Python $versions with its venv module${headers:+ and C headers}. Install one:
    apt-get install python3-venv python3-dev    (Debian 13 and Ubuntu 24.04 have 3.13 and 3.12)
    pyenv install 3.$low                          (elsewhere)
or name one, as in PYTHON=/path/to/python3.$low make demo
END
exit 1
