#!/usr/bin/env bash
# Write requirements/*.txt from pyproject.toml. Existing pins stay unless --upgrade is given.
# uv reads none of pip's configuration and is told to ignore its own, so that no local index or
# wheel folder shapes the result. Each pin carries the hashes of all its published files.
set -euo pipefail
cd "$(dirname "$0")/.."
options=(--quiet --no-config --generate-hashes --no-annotate --custom-compile-command "make lock"
    --python-version 3.12 --python-platform x86_64-manylinux_2_34 "$@")

lock() { uv pip compile "${options[@]}" --output-file "requirements/$1.txt" "${@:2}"; }

lock fem pyproject.toml --extra fem --group build
lock test --group test --constraints requirements/fem.txt
lock dev --group dev --constraints requirements/fem.txt --constraints requirements/test.txt
lock bench --group bench --constraints requirements/fem.txt --constraints requirements/dev.txt

# What an image that has its own DOLFINx still lacks.
theirs=(cffi dolfinx-solver-real fenics-{basix,ffcx,ufl} mpi4py mpich numpy pycparser)
lock system pyproject.toml --extra fem --group build --constraints requirements/fem.txt \
    "${theirs[@]/#/--no-emit-package=}"
