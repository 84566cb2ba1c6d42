"""Empirical interpolation of a scalar factor that does not separate.

    g(x, μ) ≈ Σ_j g(x_j, μ) q_j(x),      q_j(x_k) = δ_jk.

With the cardinal functions q_j, each θ_j(μ) = g(x_j, μ) is a plain expression of the parameters,
so a saved model needs nothing of the mesh. The q_j live in a discontinuous Lagrange space. The
error of a positive diffusion coefficient is relative to its value at each x, and any other is
relative to the largest |g(·, μ)|. Half of the tolerance goes to the space's degree, and half to the
number of terms.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI
import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.parallel import collective
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.problem.expressions import is_scalar, scalar_function
from fx_l2rom.problem.separation import InseparableError, Splitter, Terms, merge

_MAX_DEGREE = 6
_MAX_TERMS = 300
_BATCH = 32
_CLEAN_BATCHES = 8

Recipe = Callable[[Sequence[Theta]], Theta]
"""Builds g from whatever stands for its spatial parts."""


def interpolate(
    factor: Any, is_diffusive: bool, mesh: Mesh, parameters: Parameters, tolerance: float
) -> Terms:
    """Return affine terms that match `factor` to `tolerance` on 256 points not trained on."""
    splitter = Splitter(parameters)
    parts: list[Any] = []
    recipe = _recipe(factor, splitter, parts)
    g = recipe([Theta.parameter(len(parameters) + k, f"part{k}") for k in range(len(parts))])

    def snapshots(points: Array, values: Array) -> Array:
        """Evaluate g at `points` (n, d) and `values` (sites, parts); shape (n, sites)."""
        with collective(mesh.comm), np.errstate(all="ignore"):
            columns = (np.hstack([np.tile(point, (len(values), 1)), values]) for point in points)
            result = np.array([g(column) for column in columns])
            if not np.isfinite(result).all():
                raise ValueError(f"the factor {factor} is not finite for every parameter")
        return result

    def scales(exact: Array) -> Array:
        """Return what the errors of these snapshots are relative to."""
        is_positive = is_diffusive & (_largest(mesh.comm, np.where(exact > 0, 0.0, 1.0)) == 0)
        largest = np.maximum(_largest(mesh.comm, exact), np.finfo(float).tiny)
        return np.where(is_positive[:, None], exact, largest[:, None])

    found = _resolving_space(mesh, parts, parameters.sobol(16), snapshots, scales, tolerance / 2)
    if found is None:
        raise ValueError(
            f"the mesh is too coarse to interpolate {factor} to {tolerance:g} with degree "
            f"{_MAX_DEGREE}. Refine it, smooth a jump that moves, or raise the tolerance."
        )
    space, values = found
    chosen = _greedy(mesh.comm, parameters, values, snapshots, scales, tolerance / 2)
    if chosen is None:
        raise ValueError(
            f"interpolating {factor} to {tolerance:g} needs more than {_MAX_TERMS} terms. "
            "Raise the tolerance or narrow the parameter ranges."
        )
    terms = []
    for site, cardinal in zip(*chosen, strict=True):
        function = fem.Function(space, name="interpolant")
        function.x.array[space.dofmap.list.ravel()] = cardinal
        terms.append((recipe([Theta.constant(value) for value in site]), function))
    return merge(terms)


def _recipe(expression: Any, splitter: Splitter, parts: list[Any]) -> Recipe:
    """Read an expression as scalar functions of affine sums, whose spatial `parts` it collects."""
    if not is_scalar(expression):
        raise InseparableError(expression)
    if not isinstance(expression, ufl.classes.Condition):
        try:
            terms = splitter.split(expression)
        except InseparableError:
            pass
        else:
            slots = list(enumerate(terms, start=len(parts)))
            parts.extend(terms.values())
            return lambda given: sum((theta * given[k] for k, theta in slots), Theta.constant(0.0))
    if (build := scalar_function(expression)) is None:
        raise InseparableError(expression)
    operands = [_recipe(operand, splitter, parts) for operand in expression.ufl_operands]
    return lambda given: build(*(operand(given) for operand in operands))


def _resolving_space(
    mesh: Mesh,
    parts: list[Any],
    points: Array,
    snapshots: Callable[[Array, Array], Array],
    scales: Callable[[Array], Array],
    tolerance: float,
) -> tuple[fem.FunctionSpace, Array] | None:
    """Find the lowest degree that resolves g between its nodes, and the parts' values at those."""
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)

    def at(reference: Array) -> Array:
        expression = fem.Expression(ufl.as_vector(parts), reference, comm=mesh.comm)
        return expression.eval(mesh, cells).reshape(-1, len(parts))

    between, _ = basix.make_quadrature(mesh.basix_cell(), 5)
    exact = snapshots(points, at(between))
    for degree in range(_MAX_DEGREE + 1):
        space = fem.functionspace(mesh, ("DG", degree))
        values = at(space.element.interpolation_points)
        table = space.element.basix_element.tabulate(0, between)[0, :, :, 0]
        nodal = snapshots(points, values).reshape(len(points), len(cells), table.shape[1])
        error = (nodal @ table.T).reshape(exact.shape) - exact
        if _largest(mesh.comm, error / scales(exact)).max() <= tolerance:
            return space, values
    return None


def _greedy(
    comm: MPI.Comm,
    parameters: Parameters,
    values: Array,
    snapshots: Callable[[Array, Array], Array],
    scales: Callable[[Array], Array],
    tolerance: float,
) -> tuple[Array, Array] | None:
    """Return the parts at each x_j, and the q_j. Each batch of points tests before it trains."""
    sites, cardinals = np.empty((0, values.shape[1])), np.empty((0, len(values)))
    # Errors often tie. A slight preference that depends on a site's values decides among them, so
    # that neither rounding nor the partition does.
    unit = values / np.maximum(_largest(comm, values.T), np.finfo(float).tiny)
    clean, preference = 0, 1 + 1e-4 * np.sin(unit @ np.sqrt(2 + np.arange(values.shape[1])))
    for seed in itertools.count(1):
        points = parameters.sobol(_BATCH, seed=seed)
        if seed % 4 == 0:
            low, high = parameters.bounds.T
            points = np.where(points < parameters.centre, low, high)
        exact = snapshots(points, values)
        errors, scale = exact - snapshots(points, sites) @ cardinals, scales(exact)
        clean += 1
        while (worst := _largest(comm, errors / scale)).max() > tolerance:
            if len(sites) == _MAX_TERMS:
                return None
            k = np.argmax(worst >= (1 - 1e-6) * worst.max())
            clean, row = 0, errors[k]
            relative = np.abs(row / scale[k]) * preference
            _, owner = comm.allreduce((relative.max(initial=0), comm.rank), op=MPI.MAXLOC)
            j = relative.argmax() if comm.rank == owner else None
            there = None if j is None else (row[j], values[j], errors[:, j], cardinals[:, j])
            peak, site, missed, overlap = comm.bcast(there, root=owner)
            new = row / peak
            errors = errors - np.outer(missed, new)
            cardinals = np.vstack([cardinals - np.outer(overlap, new), new])
            sites = np.vstack([sites, site])
        if clean > _CLEAN_BATCHES:
            break
    return sites, cardinals


def _largest(comm: MPI.Comm, rows: Array) -> Array:
    result = np.abs(rows).max(axis=1, initial=0.0)
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return result
