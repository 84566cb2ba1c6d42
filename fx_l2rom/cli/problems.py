"""From the command's options to a problem and its full-order model."""

from __future__ import annotations

import argparse
import inspect
import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fx_l2rom.cli import console, options
from fx_l2rom.cli.memory import require_memory
from fx_l2rom.distributed.parallel import collective
from fx_l2rom.examples.builtin import advection_diffusion, diffusion
from fx_l2rom.fem_io.fields import describe, load_coefficient
from fx_l2rom.io.arrangement import request
from fx_l2rom.models.full import FullModel
from fx_l2rom.multiscale.model import MultiscaleModel
from fx_l2rom.problem.statement import ControlProblem

_BUILT_IN = dict(zip(options.BUILT_IN, (diffusion, advection_diffusion), strict=True))


def build_problem(args: argparse.Namespace, comm: MPI.Comm) -> ControlProblem:
    """Return a built-in problem, or the one in the user's file."""
    given: dict[str, Any] = {} if args.fine is None else {"fine": args.fine}
    if args.kappa is not None:
        asked = request(
            key=args.key, shape=args.shape, layer=args.layer, fill=args.fill, positive=True
        )
        found = load_coefficient(comm, args.kappa, asked)
        given["kappa"], taken = found.whole(), f"{found.name!r}, " * bool(found.name)
        console.note(f"read {args.kappa}: {taken}{describe(given['kappa'])}")
    elif (args.shape, args.key, args.layer, args.fill) != (None,) * 4:
        raise ValueError(
            "--shape, --key, --layer and --fill describe the file of --kappa, which is missing"
        )
    changes = {"beta": args.beta, "control_bounds": args.bounds}
    changes = {name: value for name, value in changes.items() if value is not None}
    if args.problem in _BUILT_IN:
        wanted = options.multiscale(args)
        require_memory(
            comm, args.fine or options.FINE, wanted.coarse, wanted.modes + 2 * wanted.enrich
        )
        return replace(_BUILT_IN[args.problem](comm, **given), **changes)
    if changes:
        raise ValueError(
            "--beta and --bounds are for the built-in problems; in your own, give beta= and "
            "control_bounds= to ControlProblem"
        )

    path = Path(args.problem)
    with collective(comm):
        if path.suffix != ".py":
            raise ValueError(
                f"PROBLEM must be {', '.join(_BUILT_IN)} or a .py file, not {args.problem!r}"
            )
        path.open("rb").close()
    # As when Python runs the file, it can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    with _located(path):
        define = runpy.run_path(str(path)).get("problem")
    if not callable(define):
        raise ValueError(f"{path} does not define a function problem(comm)")
    for name in given.keys() - inspect.signature(define).parameters.keys():
        raise ValueError(f"--{name} needs problem() in {path} to take an argument called {name}")
    with _located(path):
        problem = define(comm, **given)
    if not isinstance(problem, ControlProblem):
        raise ValueError(
            f"problem() in {path} returned {type(problem).__name__}, not a ControlProblem"
        )
    if problem.mesh.comm.size != comm.size:
        raise ValueError(
            f"problem() in {path} must build its mesh on the communicator that it is given"
        )
    return problem


def build_model(
    problem: ControlProblem, wanted: options.Multiscale, checkpoint: Path | None = None
) -> FullModel | MultiscaleModel:
    """Return the model with these settings."""
    if wanted.coarse == 0:
        return FullModel(problem, checkpoint=checkpoint)
    with console.progress("multiscale basis", wanted.enrich + 1) as tick:
        return MultiscaleModel(
            problem,
            wanted.coarse,
            wanted.modes,
            enrich=wanted.enrich,
            snapshots=wanted.snapshots,
            checkpoint=checkpoint,
            progress=tick,
        )


@contextmanager
def _located(path: Path) -> Iterator[None]:
    """Report whatever the user's code raises by its line in their file."""
    try:
        yield
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
