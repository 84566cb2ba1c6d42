#!/usr/bin/env bash
# Install the pinned dependencies into the image, beside its own DOLFINx if it has one.
set -euo pipefail

# A build secret is mounted for this step alone, and never enters a layer.
[[ ! -s /run/secrets/certificates ]] || export PIP_CERT=/run/secrets/certificates

if python3 -c "from mpi4py import MPI; import dolfinx" 2>/dev/null; then
    lock=system
else
    lock=fem
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv
    rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
    python3 -m venv /opt/venv
    hash -r
fi
python3 -m pip install --quiet --no-cache-dir --require-hashes --no-deps \
    -r "requirements/$lock.txt" -r requirements/test.txt
