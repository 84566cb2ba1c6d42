"""What `run` says of a finished job: report.json, the closing table and a warning."""

from __future__ import annotations

import argparse
import platform
from collections.abc import Iterator
from dataclasses import asdict
from importlib import import_module
from typing import Any

from fx_l2rom.cli import options
from fx_l2rom.models.model import discretisation
from fx_l2rom.report.content import SIDES
from fx_l2rom.workflow.job import FINE_POINTS, Job
from fx_l2rom.workflow.tolerance import QUANTITIES

_LARGE_ERROR = 1e-2  # of an output, which the tolerance does not cover
_PACKAGES = ("fx_l2rom", "numpy", "scipy", "dolfinx", "petsc4py", "slepc4py", "mpi4py")
_INPUTS = ("problem", "kappa", "shape", "key", "layer", "fine", "beta")
_CHOICES = ("method", "structure", "correct", "fields")


def summary(args: argparse.Namespace, wanted: options.Multiscale, job: Job) -> dict[str, Any]:
    """Return the content of report.json."""
    model, projection, fit = job.model, job.rom.projection, job.final.fit
    if projection is None or projection.certificate is None:
        raise ValueError("a finished job has a projected model with bounds or estimates")
    is_sized, mesh, parameters = job.settings.is_sized, model.problem.mesh, model.parameters
    chosen = settings(args, wanted) | {
        "tolerance": args.tolerance if is_sized else job.settings.goal,
        **{name: getattr(args, name) for name in _CHOICES},
        "rank": len(projection.points) if is_sized else projection.certificate.blocks[0],
        "samples": job.samples,
        "ranks": mesh.comm.size,
    }
    errors = {key: values.mean(axis=0) for key, values in job.output_errors().items()}
    worst = dict(zip(QUANTITIES, job.checked.errors.max(axis=1).tolist(), strict=True))
    return {
        "errors": {key: _finite(value) for key, value in worst.items()}
        | {key: float(values.mean()) for key, values in errors.items()},
        "tolerance": {
            "value": job.settings.goal,
            "met": max(worst.values()) <= job.settings.goal,
            "sought": not is_sized,
        },
        "bounds": dict(zip(QUANTITIES, map(_finite, job.bounds.tolist()), strict=True))
        | {"kind": projection.certificate.kind, "against": wanted.name if is_sized else "FEM"},
        "active": job.active,
        "errors_by_output": {
            name: {key: float(values[k]) for key, values in errors.items()}
            for k, name in enumerate(model.names)
        },
        "settings": chosen,
        "parameters": dict(zip(parameters.names, parameters.bounds.tolist(), strict=True)),
        "radius": job.final.radius,
        "outputs": list(model.names),
        "sizes": {
            "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
            "fine_dofs": discretisation(model).operators.system.size,
            "dofs": model.dofs,
            "projection": projection.system.order,
            "order": job.final.order,
        },
        "checked_points": job.checked.points.tolist(),
        "fine_points": job.checked.points[:FINE_POINTS].tolist(),
        "greedy": {
            "reason": projection.reason,
            "points": projection.points.tolist(),
            "bounds": [_finite(bound) for bound in projection.history.tolist()],
        },
        "fit": {
            "reason": fit.reason if fit else "there is nothing to fit",
            "invertibility": fit.invertibility if fit else "definite",
        },
        "timings": dict(job.timings),
        "versions": versions(),
    }


def settings(args: argparse.Namespace, wanted: options.Multiscale) -> dict[str, Any]:
    """Return the options that state the problem and its full model."""
    given = {name: getattr(args, name) for name in _INPUTS}
    given["bounds"] = args.bounds and [end and _finite(end) for end in args.bounds]
    if args.problem in options.BUILT_IN:
        given["fine"] = args.fine or options.FINE
    return given | {"model": wanted.name, **asdict(wanted)}


def versions() -> dict[str, str]:
    """Return those of Python and of the packages that results depend on."""
    own = {name: import_module(name).__version__ for name in _PACKAGES}
    return {"python": platform.python_version()} | own


def _finite(value: float) -> float | None:
    """JSON has no infinity."""
    return value if abs(value) < float("inf") else None


def _shown(value: float | None) -> str:
    return "infinite" if value is None else f"{value:.1e}"


def table(report: dict[str, Any]) -> str:
    """Return the closing table: the errors of control, state and cost, then those of outputs."""
    errors, bounds, sizes, settings = (report[k] for k in ("errors", "bounds", "sizes", "settings"))
    projected = "GMsFEM" if bounds["against"] == "GMsFEM" else "fine FEM"
    count = len(report["checked_points"])

    def line(label: str, cells: list[str], remark: str = "") -> str:
        return f"{label:<22}{''.join(f'{cell:>10}' for cell in cells)}  {remark}".rstrip()

    lines = [line("relative error", list(QUANTITIES))]
    for against, values, remark in (
        ("fine FEM", errors, f"the worst at {count} unseen point{'s' * (count > 1)}"),
        (projected, bounds, f"the largest {bounds['kind']} over the domain"),
    ):
        lines.append(line(f"against {against}", [_shown(values[k]) for k in QUANTITIES], remark))
    stages = [
        ("GMsFEM", sizes["dofs"], errors["multiscale"], "fine FEM"),
        (f"projection, rank {settings['rank']}", sizes["projection"], errors["rom"], projected),
        ("L2 fit", sizes["order"], errors["ddrom"], projected),
        ("saved model", sizes["order"], errors["fine"], "fine FEM"),
    ]
    lines += [
        "",
        line("stage", ["size", "outputs"], "against"),
        line("fine FEM", [str(sizes["fine_dofs"])]),
    ]
    lines += [
        line(name, [str(size), _shown(error)], reference)
        for name, size, error, reference in stages[not settings["coarse"] :]
    ]
    if report["active"]:
        shares = ", ".join(f"{share:.1%} {SIDES[side]}" for side, share in report["active"].items())
        lines += ["", f"Of the control's entries, on average: {shares}."]
    closing = f"The outputs' errors are relative means. The full model was {settings['model']}."
    return "\n".join([*lines, closing])


def advice(report: dict[str, Any]) -> Iterator[str]:
    """Give a warning for each way in which the saved model is far from fine FEM."""
    tolerance, errors = report["tolerance"], report["errors"]
    if not tolerance["met"]:
        goal = tolerance["value"]
        over = [name for name in QUANTITIES if errors[name] is None or errors[name] > goal]
        listed = ", ".join(f"{_shown(errors[name])} in the {name}" for name in over)
        remedy = (
            "" if tolerance["sought"] else "; leave out --rank, --modes and --enrich to meet it"
        )
        yield f"the error against fine FEM is over the tolerance {goal:g}: {listed}{remedy}"
    name, own = max(report["errors_by_output"].items(), key=lambda item: item[1]["fine"])
    if own["fine"] > _LARGE_ERROR:
        remedy = "raise --rank or --samples"
        if tolerance["sought"]:
            remedy = "lower --tolerance"
        elif own["multiscale"] > own["ddrom"]:
            remedy = "raise --enrich or --modes, or add --correct"
        doubt = ", unless it is zero but for rounding" if own["fine"] > 1 else ""
        yield f"the error against fine FEM is large, {own['fine']:.2g} in {name}: {remedy}{doubt}"
