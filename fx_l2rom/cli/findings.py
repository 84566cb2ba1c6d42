"""From a finished job to its report: all ranks sample the fields, and rank 0 draws and writes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fx_l2rom.distributed.algebra import Array, weights
from fx_l2rom.distributed.parallel import on_root
from fx_l2rom.fem_io.raster import Raster, rasters
from fx_l2rom.models.model import discretisation
from fx_l2rom.multiscale.model import MultiscaleModel
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.problem.measures import compiled
from fx_l2rom.problem.objective import controlled_region, regularisation
from fx_l2rom.report.content import Findings, Picture, Plane, affordable_samples
from fx_l2rom.uq.fields import field_statistics
from fx_l2rom.workflow.job import Job

_PIXELS = {1: 256, 2: 256, 3: 72}  # a side, by the mesh's dimension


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
    grids = rasters(mesh, _PIXELS[mesh.topology.dim])
    coefficient = _picture(grids, coefficient_at_centre(operators), Raster.sample)
    samples = affordable_samples(job.rom, seconds=0.1, least=1024, most=4096)
    fields = {}
    for name, view in (("state", Raster.sample), ("control", _control_view(operators))):
        statistics = field_statistics(job.rom, name, samples=samples)
        fields[name] = _picture(grids, statistics.mean, view), _picture(grids, statistics.std, view)

    return Findings(
        summary=report,
        statement=_statement(operators),
        planes=tuple(map(_plane, grids)),
        coefficient=coefficient,
        fields=fields,
        field_samples=samples,
        spectra=model.spectra if isinstance(model, MultiscaleModel) else None,
        model=job.final,
        uncorrected=None if job.final is job.ddrom else job.ddrom.fit,
        test_points=job.test_points,
        errors={key: each.mean(axis=1) for key, each in job.output_errors().items()},
    )


def coefficient_at_centre(operators: Operators) -> fem.Function:
    """Return each cell's mean of the operator's leading coefficient, at the parameters' medians.

    It is the integrand of a(u, v) for u = v = 0 and a unit gradient, averaged over the axes. That
    is κ for κ ∇u·∇v, the mean diagonal entry of a tensor κ, and λ + 2μ for elasticity.
    """
    problem = operators.problem
    mesh, (v, u) = problem.mesh, problem.state.arguments()
    shape = ufl.grad(u).ufl_shape
    gradients = []
    for axis in range(mesh.geometry.dim):
        gradient = np.zeros(shape)
        gradient[(axis % shape[0], axis) if u.ufl_shape else axis] = 1
        gradients.append(ufl.as_tensor(gradient.tolist()))

    # The second component collects the cells' volumes, which spares compiling another form.
    pairs = fem.functionspace(mesh, ("DG", 0, (2,)))
    test, zero = ufl.TestFunction(pairs), ufl.zero(u.ufl_shape)
    form = len(gradients) * test[1] * ufl.dx
    thetas = weights(operators.forms.state, problem.parameters.centre[None])[0]
    for theta, term in zip(thetas.tolist(), operators.forms.state.values(), strict=True):
        for integral in expand_derivatives(term).integrals_by_type("cell"):
            energy = sum(
                ufl.replace(
                    integral.integrand(), {ufl.grad(u): g, ufl.grad(v): g, u: zero, v: zero}
                )
                for g in gradients
            )
            form += ufl.Form([integral.reconstruct(integrand=theta * energy * test[0])])
    integrals = fem.assemble_vector(compiled(form)).array.reshape(-1, 2)
    result = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    energies, volumes = integrals[pairs.dofmap.list[:owned, 0]].T
    result.x.array[result.function_space.dofmap.list[:owned, 0]] = energies / volumes
    result.x.scatter_forward()
    return result


View = Callable[[Raster, fem.Function], Array]


def _control_view(operators: Operators) -> View:
    """Pixels would miss a control on the boundary, and slices one in a part of a solid."""
    problem, free = operators.problem, operators.controls.free
    is_partial = operators.comm.allreduce(int(not free.all())) > 0
    is_solid = problem.mesh.topology.dim == 3
    if not controlled_region(problem).integrals_by_type("cell") or (is_partial and is_solid):
        return partial(Raster.project, entries=free)
    return Raster.sample


def _picture(grids: list[Raster], function: fem.Function, view: View) -> Picture:
    images = [view(grid, function) for grid in grids]
    is_vector = images[0].shape[2] > 1
    scalars = (np.linalg.norm(each, axis=2) if is_vector else each[..., 0] for each in images)
    return Picture(tuple(scalars), is_vector=is_vector, is_nodal=view is not Raster.sample)


def _plane(grid: Raster) -> Plane:
    across, up = grid.axes
    (left, bottom), (right, top) = grid.box[:, grid.axes].tolist()
    low, high = grid.box[:, 3 - across - up].tolist()
    return Plane(grid.axes, (left, right, bottom, top), (low + high) / 2 if high > low else None)


def _statement(operators: Operators) -> dict[str, str]:
    problem = operators.problem
    topology = problem.mesh.topology
    cells = topology.index_map(topology.dim).size_global

    def element(space: fem.FunctionSpace) -> str:
        kind = "discontinuous Lagrange" if space.ufl_element().discontinuous else "Lagrange"
        components = f", {space.value_size} components" if space.value_size > 1 else ""
        size = space.dofmap.index_map.size_global * space.value_size
        return f"{kind} of degree {space.ufl_element().degree}{components}; {size:,} dofs"

    def region(form: ufl.Form) -> str:
        parts = {(each.integral_type(), each.subdomain_id()) for each in form.integrals()}
        return ", ".join(
            sorted(
                ("the domain" if kind == "cell" else "the boundary")
                + ("" if isinstance(mark, str) else f" where tagged {mark}")
                for kind, mark in parts
            )
        )

    def listed(thetas: Any) -> str:
        return ",  ".join(map(str, thetas)) or "none"

    return {
        "Mesh": f"{cells:,} {topology.cell_type.name} cells",
        "State u": element(problem.state_space),
        "Control f": element(problem.control_space),
        "Controlled on": region(controlled_region(problem)),
        "Observed on": region(1.0 * problem.observation(domain=problem.mesh)),
        "β": str(regularisation(problem)),
        "θ of the state operator": listed(operators.system.stiffness.thetas),
        "θ of the control operator": listed(operators.system.coupling.thetas),
        "θ of the target": listed(operators.system.right[1].thetas),
        "θ of the load": listed(operators.system.right[2].thetas),
    }
