"""Options of PETSc's solvers, which visit its global database only while a solver runs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

Options = Mapping[str, Any]


def effective_options(options: Options, prefix: str) -> dict[str, Any]:
    """Merge `options` with PETSc's global ones under `prefix`, which take precedence.

    The keys are without the prefix. A global value is a string, or None for a bare flag.
    """
    database = PETSc.Options(prefix)
    # `getAll` cuts a value at its first space.
    found = {key: database.getString(key) or None for key in database.getAll() if key in database}
    return {key.removeprefix("-").lower(): value for key, value in {**options, **found}.items()}


@contextmanager
def published(options: Options, prefix: str) -> Iterator[None]:
    """Put `options` into the global database for the block, and leave it as it was."""
    database = PETSc.Options(prefix)
    before = {key: database.getString(key) or None for key in options if key in database}
    changed = [key for key in options if key not in before or before[key] != options[key]]
    try:
        for key in changed:
            database[key] = options[key]
        yield
    finally:
        for key in changed:
            if key in before:
                database[key] = before[key]
            else:
                del database[key]
