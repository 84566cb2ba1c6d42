"""From a finished job to its report: all ranks sample the fields, and rank 0 draws and writes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fx_l2rom.distributed.parallel import on_root
from fx_l2rom.distributed.subspaces import is_real, owned_size, subspaces
from fx_l2rom.fem_io.raster import rasters
from fx_l2rom.models.model import discretisation
from fx_l2rom.multiscale.model import MultiscaleModel
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.problem.objective import controlled_region, regularisation
from fx_l2rom.report.content import SIDES, Findings, Picture
from fx_l2rom.workflow.job import Job
from fx_l2rom.workflow.pictures import (
    coefficient_at_centre,
    field_pictures,
    picture,
    plane,
    share_pictures,
)
from fx_l2rom.workflow.tolerance import QUANTITIES

PIXELS = {1: 256, 2: 256, 3: 72}  # a side, by the mesh's dimension
_REGIONS = {"cell": "the domain", "exterior_facet": "the boundary"}


def write_report(job: Job, report: dict[str, Any], folder: Path) -> list[str]:
    """Write report.html and figures/NAME.png, and return the figures' names. Collective."""
    findings = _collect(job, report)

    def write() -> list[str]:
        # Only this rank pays for loading Matplotlib.
        from fx_l2rom.report.document import write_document

        return write_document(findings, folder)

    return on_root(job.model.problem.mesh.comm, write)


def _collect(job: Job, report: dict[str, Any]) -> Findings:
    """Return what the report shows, as plain data. Collective."""
    model, operators = job.model, discretisation(job.model).operators
    mesh = model.problem.mesh
    grids = rasters(mesh, PIXELS[mesh.topology.dim])
    fields: dict[str, tuple[Picture, Picture]] = {}
    active: dict[str, Picture] = {}
    numbers = {}
    for name, statistics in job.statistics.items():
        space = statistics.mean.function_space
        shares = {
            SIDES[side]: share
            for side, share in (statistics.active or {}).items()
            if report["active"][side] > 0
        }
        if is_real(space):
            columns = {"mean": statistics.mean, "standard deviation": statistics.std} | shares
            numbers = {
                heading: np.concatenate(mesh.comm.allgather(column.x.array[: owned_size(space)]))
                for heading, column in columns.items()
            }
        else:
            fields |= dict(field_pictures(grids, operators, name, statistics))
            active |= dict(share_pictures(grids, operators, shares))
    errors = {key: each.mean(axis=1) for key, each in job.output_errors().items()}
    return Findings(
        summary=report,
        statement=statement(operators),
        planes=tuple(map(plane, grids)),
        coefficient=picture(grids, coefficient_at_centre(operators)),
        fields=fields,
        field_samples=job.field_samples,
        spectra=model.spectra if isinstance(model, MultiscaleModel) else None,
        model=job.final,
        uncorrected=None if job.final is job.ddrom else job.ddrom.fit,
        test_points=job.test_points,
        errors=errors | dict(zip(QUANTITIES, job.checked.errors, strict=True)),
        numbers=numbers,
        active=active,
    )


def statement(operators: Operators) -> dict[str, str]:
    """Return the problem in words, by heading. Collective."""
    problem, system = operators.problem, operators.system
    topology = problem.mesh.topology
    cells = topology.index_map(topology.dim).size_global

    def listed(*parts: Any) -> str:
        return (
            ",  ".join(map(str, dict.fromkeys(t for part in parts for t in part.thetas))) or "none"
        )

    cost = {"Cost J": "the given functional", "Cost taken on": _region(operators.cost.functional)}
    if problem.cost is None:
        cost = {
            "Cost J": "½‖u − û‖² + β‖f‖²",
            "Observed on": _region(1.0 * problem.observation(domain=problem.mesh)),
            "β": str(regularisation(problem)),
        }
    return {
        "Mesh": f"{cells:,} {topology.cell_type.name} cells",
        "State u": _space(problem.state_space),
        "Control f": _space(problem.control_space),
        "Controlled on": _region(controlled_region(problem)),
        **cost,
        **_limits(operators),
        "θ of the state operator": listed(system.stiffness),
        "θ of the control operator": listed(system.coupling),
        "θ of the cost's Hessian": listed(system.penalty, system.cross, system.observation),
        "θ of the cost's gradient": listed(*system.right[:2]),
        "θ of the load": listed(system.right[2]),
    } | ({} if operators.is_affine else {"Factors that do not separate": "assembled at each μ"})


def _limits(operators: Operators) -> dict[str, str]:
    if (limits := operators.limits) is None:
        return {}
    box, words = limits.at(operators.centre), {}
    for heading, values, bound in (
        ("Lower bound", box.low, limits.terms.low),
        ("Upper bound", box.high, limits.terms.high),
    ):
        ends = operators.comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf)))
        least, most = min(low for low, _ in ends), max(high for _, high in ends)
        text = f"{least:g}" if least == most else f"{least:g} to {most:g}"
        is_fixed = set(bound.thetas) <= {ONE}
        words[heading] = "none" if np.isinf(least) and least == most else text
        words[heading] += "" if is_fixed else " at the parameters' medians"
    return words | {"Sparsity γ": str(limits.sparsity)}


def _space(space: fem.FunctionSpace) -> str:
    size = space.dofmap.index_map.size_global * space.dofmap.index_map_bs
    if is_real(space):
        return f"{size} number{'s' * (size > 1)}"

    def described(field: fem.FunctionSpace) -> str:
        element = field.ufl_element()
        family = {"P": "Lagrange"}.get(element.family_name, element.family_name)
        components = f", {field.value_size} components" if field.value_size > 1 else ""
        family = f"discontinuous {family}" if element.discontinuous else family
        return f"{family} of degree {element.degree}{components}"

    return f"{' and '.join(described(field.space) for field in subspaces(space))}; {size:,} dofs"


def _region(form: ufl.Form) -> str:
    parts = {(each.integral_type(), each.subdomain_id()) for each in form.integrals()}
    return ", ".join(
        sorted(
            _REGIONS.get(kind, "interior facets")
            + ("" if isinstance(mark, str) else f" where tagged {mark}")
            for kind, mark in parts
        )
    )
