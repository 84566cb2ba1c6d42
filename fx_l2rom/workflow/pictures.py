"""Fields and the coefficient as small images, which all ranks sample together."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fx_l2rom.distributed.algebra import Array, weights
from fx_l2rom.distributed.dofs import with_ghosts
from fx_l2rom.distributed.subspaces import subspaces
from fx_l2rom.fem_io.paraview import parts
from fx_l2rom.fem_io.raster import Raster
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.problem.measures import compiled
from fx_l2rom.problem.objective import controlled_region
from fx_l2rom.report.content import Picture, Plane
from fx_l2rom.uq.fields import FieldStatistics

View = Callable[[Raster, fem.Function], Array]


def field_pictures(
    grids: list[Raster], operators: Operators, name: str, statistics: FieldStatistics
) -> Iterator[tuple[str, tuple[Picture, Picture]]]:
    """Give the mean and the spread of the state or the control, for each field of a mixed space."""
    pairs = list(zip(parts(name, statistics.mean), parts(name, statistics.std), strict=True))
    views = _control_views(operators) if name == "control" else [Raster.sample] * len(pairs)
    for ((label, mean), (_, spread)), view in zip(pairs, views, strict=True):
        yield (
            label.replace("_", ", field "),
            (picture(grids, mean, view), picture(grids, spread, view)),
        )


def control_pictures(
    grids: list[Raster], operators: Operators, control: fem.Function
) -> Iterator[tuple[str, Picture]]:
    """Give one control, with what a title needs to tell the fields of a mixed space apart."""
    for (label, part), view in zip(parts("", control), _control_views(operators), strict=True):
        yield label.replace("_", ", field "), picture(grids, part, view)


def share_pictures(
    grids: list[Raster], operators: Operators, shares: dict[str, fem.Function]
) -> Iterator[tuple[str, Picture]]:
    """Give how often each limit holds the control; for a vector, its most held component."""
    for title, share in shares.items():
        for (label, part), view in zip(parts("", share), _control_views(operators), strict=True):
            images = tuple(view(grid, part).max(axis=2) for grid in grids)
            shown = Picture(images, is_nodal=view is not Raster.sample)
            yield title + label.replace("_", ", field "), shown


def _control_views(operators: Operators) -> list[View]:
    """Pixels would miss a control on the boundary, and slices one in a part of a solid."""
    problem = operators.problem
    views: list[View] = []
    has_cells = bool(controlled_region(problem).integrals_by_type("cell"))
    for field in subspaces(problem.control_space):
        free, space = operators.controls.free[field.owned], field.space
        is_partial = operators.comm.allreduce(int(not free.all())) > 0
        # A continuous field without a whole cell of unknowns lives on facets.
        used = with_ghosts(space, free).reshape(-1, space.dofmap.index_map_bs).any(axis=1)
        is_thin = not operators.comm.allreduce(int(used[space.dofmap.list].all(axis=1).any()))
        is_missed = not has_cells or is_thin or (is_partial and problem.mesh.topology.dim == 3)
        is_nodal = is_missed and space.element.interpolation_ident
        views.append(partial(Raster.project, entries=free) if is_nodal else Raster.sample)
    return views


def picture(grids: list[Raster], function: fem.Function, view: View = Raster.sample) -> Picture:
    images = [view(grid, function) for grid in grids]
    is_vector = images[0].shape[2] > 1
    scalars = (np.linalg.norm(each, axis=2) if is_vector else each[..., 0] for each in images)
    return Picture(tuple(scalars), is_vector=is_vector, is_nodal=view is not Raster.sample)


def plane(grid: Raster) -> Plane:
    across, up = grid.axes
    (left, bottom), (right, top) = grid.box[:, grid.axes].tolist()
    low, high = grid.box[:, 3 - across - up].tolist()
    return Plane(grid.axes, (left, right, bottom, top), (low + high) / 2 if high > low else None)


def coefficient_at_centre(operators: Operators) -> fem.Function:
    """Return each cell's mean of the operator's leading coefficient, at the parameters' medians.

    It is the integrand of a(u, v) for u = v = 0 and a unit gradient, averaged over the axes. That
    is κ for κ ∇u·∇v, the mean diagonal entry of a tensor κ, λ + 2μ for elasticity and the viscosity
    for Stokes flow. Darcy flow has no such term, and gives the 1 / κ of a unit flux.
    """
    mesh, (_, u) = operators.problem.mesh, operators.problem.state.arguments()
    operators.splitter.move_to(operators.centre)
    count = subspaces(operators.states.space)[0].space.value_size
    units = np.eye(int(np.prod(u.ufl_shape)))[np.arange(mesh.geometry.dim) % count]
    axes = zip(units.reshape(-1, *u.ufl_shape), np.eye(mesh.geometry.dim), strict=True)
    states = [(unit, np.multiply.outer(unit, axis)) for unit, axis in axes]
    result = _cell_means(operators, [(0 * value, slope) for value, slope in states])
    if operators.comm.allreduce(int(result.x.array.any())):
        return result
    return _cell_means(operators, [(value, 0 * slope) for value, slope in states])


def _cell_means(operators: Operators, states: list[tuple[Array, Array]]) -> fem.Function:
    """Average the integrand of a(u, u) over each cell, and over these values and gradients of u."""
    mesh, (v, u) = operators.problem.mesh, operators.problem.state.arguments()

    def constant(array: Array) -> Any:
        return ufl.as_tensor(array.tolist()) if array.ndim else ufl.as_ufl(float(array))

    mappings = [
        dict.fromkeys((u, v), constant(value))
        | dict.fromkeys((ufl.grad(u), ufl.grad(v)), constant(slope))
        for value, slope in states
    ]
    # The second component collects the cells' volumes, which spares compiling another form.
    pairs = fem.functionspace(mesh, ("DG", 0, (2,)))
    test = ufl.TestFunction(pairs)
    form = len(states) * test[1] * ufl.dx
    thetas = weights(operators.forms.state, operators.centre[None])[0]
    for theta, term in zip(thetas.tolist(), operators.forms.state.values(), strict=True):
        for integral in expand_derivatives(term).integrals_by_type("cell"):
            energy = sum(ufl.replace(integral.integrand(), mapping) for mapping in mappings)
            form += ufl.Form([integral.reconstruct(integrand=theta * energy * test[0])])
    integrals = fem.assemble_vector(compiled(form)).array.reshape(-1, 2)
    result = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    energies, volumes = integrals[pairs.dofmap.list[:owned, 0]].T
    result.x.array[result.function_space.dofmap.list[:owned, 0]] = energies / volumes
    result.x.scatter_forward()
    return result
