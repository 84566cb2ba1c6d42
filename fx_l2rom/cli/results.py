"""What `run` says of a finished job: report.json, the closing table and a warning."""

from __future__ import annotations

import argparse
import platform
from importlib import import_module
from typing import Any

from mpi4py import MPI

from fx_l2rom.cli import options
from fx_l2rom.models.model import discretisation
from fx_l2rom.workflow.job import Job

_LARGE_ERROR = 1e-2
_PACKAGES = ("fx_l2rom", "numpy", "scipy", "dolfinx", "petsc4py", "slepc4py", "mpi4py")
_SETTINGS = (
    "problem",
    "kappa",
    "shape",
    "key",
    "layer",
    "fine",
    "coarse",
    "modes",
    "snapshots",
    "tolerance",
    "method",
    "structure",
    "correct",
    "fields",
)


def summary(args: argparse.Namespace, job: Job, comm: MPI.Comm) -> dict[str, Any]:
    """Return the content of report.json."""
    model, projection, fit = job.model, job.rom.projection, job.final.fit
    if projection is None or fit is None:
        raise ValueError("a finished job has a projected model and a fitted one")
    settings = {name: getattr(args, name) for name in _SETTINGS}
    if args.problem in options.BUILT_IN:
        settings["fine"] = args.fine or options.FINE
    settings |= {
        "enrich": options.rounds(args),
        "rank": len(projection.points),
        "samples": job.samples,
        "ranks": comm.size,
    }
    topology, parameters, errors = model.problem.mesh.topology, model.parameters, job.errors()
    return {
        "settings": settings,
        "parameters": dict(zip(parameters.names, parameters.bounds.tolist(), strict=True)),
        "outputs": list(model.names),
        "sizes": {
            "cells": topology.index_map(topology.dim).size_global,
            "fine_dofs": discretisation(model).operators.mass.getSize()[0],
            "dofs": model.dofs,
            "order": job.final.order,
        },
        "errors": {key: float(values.mean()) for key, values in errors.items()},
        "errors_by_output": {
            name: {key: float(values[k]) for key, values in errors.items()}
            for k, name in enumerate(model.names)
        },
        "fine_points": job.test_points[: len(job.fine_values)].tolist(),
        "greedy": {
            "reason": projection.reason,
            "points": projection.points.tolist(),
            "bounds": [b if b < float("inf") else None for b in projection.history.tolist()],
        },
        "fit": {"reason": fit.reason, "invertibility": fit.invertibility},
        "timings": dict(job.timings),
        "versions": {"python": platform.python_version()}
        | {name: import_module(name).__version__ for name in _PACKAGES},
    }


def table(report: dict[str, Any]) -> str:
    """Return the closing table."""
    errors, sizes, settings = report["errors"], report["sizes"], report["settings"]
    used = "GMsFEM" if settings["coarse"] else "fine FEM"
    rows = [
        ("GMsFEM", sizes["dofs"], errors["multiscale"], "fine FEM"),
        (f"greedy, rank {settings['rank']}", sizes["order"], errors["rom"], used),
        ("L2 fit", sizes["order"], errors["ddrom"], used),
        ("saved model", sizes["order"], errors["fine"], "fine FEM"),
    ]
    lines = [
        f"{'model':<18}{'size':>9}{'error':>11}  against",
        f"{'fine FEM':<18}{sizes['fine_dofs']:>9}",
    ]
    lines += [
        f"{name:<18}{size:>9}{error:>11.1e}  {reference}"
        for name, size, error, reference in rows[not settings["coarse"] :]
    ]
    return "\n".join(
        [*lines, "Errors are mean relative errors of the outputs at unseen parameters."]
    )


def advice(report: dict[str, Any]) -> str | None:
    """Return a warning if the saved model is far from fine FEM."""
    name, errors = max(report["errors_by_output"].items(), key=lambda item: item[1]["fine"])
    if errors["fine"] <= _LARGE_ERROR:
        return None
    is_multiscale = errors["multiscale"] > errors["ddrom"]
    remedy = (
        "raise --enrich or --modes, or add --correct"
        if is_multiscale
        else "raise --rank or --samples"
    )
    doubt = ", unless it is zero but for rounding" if errors["fine"] > 1 else ""
    return f"the error against fine FEM is large, {errors['fine']:.2g} in {name}: {remedy}{doubt}"
