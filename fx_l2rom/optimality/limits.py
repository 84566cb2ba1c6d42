"""The nonsmooth part of the cost: low ≤ F ≤ high entry by entry, and Σ weights |F|.

A control of degree 0 or 1 lies between its nodal values, so these bound it. The weights are γ ∫φ_i,
which integrates γ |f| exactly on every cell where f keeps its sign.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array, apply
from fx_l2rom.distributed.dofs import Dofs, largest_at_nodes
from fx_l2rom.distributed.subspaces import is_real, owned_size, subspaces
from fx_l2rom.parameters.covering import covering_points
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.problem.limits import Bound, bounds, sparsity
from fx_l2rom.problem.objective import controlled_region
from fx_l2rom.problem.separation import Splitter
from fx_l2rom.problem.statement import ControlProblem
from fx_l2rom.reduced.affine import Affine

AtPoint = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Box:
    """The limits at one μ, on this rank's unknowns."""

    low: Array
    high: Array
    weights: Array

    def nearest(self, wanted: Array, metric: Array) -> Array:
        """Minimise ½ metric (F − wanted)² + weights |F| within the bounds."""
        shrunk = np.sign(wanted) * np.maximum(np.abs(wanted) - self.weights / metric, 0.0)
        return np.clip(shrunk, self.low, self.high)

    def active(self, control: Array) -> Array:
        """Return −1 at the lower bound, else 1 at the upper one, and 0 between them."""
        return np.select([control <= self.low, control >= self.high], [-1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Limits:
    """The same for any μ. Every method is collective."""

    controls: Dofs
    low: AtPoint
    high: AtPoint
    sparsity: Theta
    volumes: Array  # ∫φ_i

    @classmethod
    def of(
        cls, problem: ControlProblem, splitter: Splitter, controls: Dofs, mass: PETSc.Mat
    ) -> Limits:
        """Evaluate the bounds at the nodes, and check them over the domain of μ."""
        (low, high), gamma, space = bounds(problem), sparsity(problem), controls.space
        kinds = {each.integral_type() for each in controlled_region(problem).integrals()}
        if gamma != Theta.constant(0.0) and space.ufl_element().is_mixed and len(kinds) > 1:
            raise ValueError(
                "sparsity has no one region to integrate |f| over, since the fields of this "
                "control act both in the domain and on facets"
            )
        limits = cls(
            controls,
            _nodal(low, 1.0, space, splitter),
            _nodal(high, -1.0, space, splitter),
            gamma,
            apply(mass, np.ones(len(controls.indices))),
        )
        for point in covering_points(problem.parameters, inner=2, corners=8):
            limits.at(point)
        return limits

    def at(self, point: Array) -> Box:
        """Return the limits at μ, or name a place where no control meets them."""
        low, high = (bound(point)[self.controls.free] for bound in (self.low, self.high))
        is_empty = ~(low <= high) | (low == np.inf) | (high == -np.inf)
        if self.controls.comm.allreduce(bool(is_empty.any()), op=MPI.LOR):
            at = f" for μ = {point.tolist()}" if len(point) else ""
            raise ValueError(f"no control meets the bounds{at}: {self._first(is_empty, low, high)}")
        if not (gamma := self.sparsity(point[None])[0]) >= 0:
            raise ValueError(f"sparsity is {gamma:g} at μ = {point.tolist()}, and must be ≥ 0")
        return Box(low, high, gamma * self.volumes)

    def _first(self, is_empty: NDArray[np.bool_], low: Array, high: Array) -> str:
        """Describe the faulty entry with the least coordinates, which no partition changes."""
        space, comm = self.controls.space, self.controls.comm
        places = np.zeros((owned_size(space), space.mesh.geometry.dim + 1))
        for field in subspaces(space):
            entries = field.owned.reshape(-1, field.space.dofmap.index_map_bs)
            places[entries, -1] = field.first + np.arange(entries.shape[1])
            if not is_real(space):
                x = field.space.tabulate_dof_coordinates()
                places[entries, :-1] = x[: len(entries), None, : places.shape[1] - 1]
        rows = np.column_stack([places[self.controls.free], low, high])[is_empty]
        firsts = comm.allgather(rows[np.lexsort(rows.T[::-1])[:1]].tolist())
        *x, component, least, most = min(row for own in firsts for row in own)
        where = "" if is_real(space) else f" at x = ({', '.join(f'{c:.10g}' for c in x)})"
        which = f" in component {component:.0f}" if space.value_size > 1 else ""
        others = comm.allreduce(len(rows)) - 1
        rest = f", and so it is for {others} more of the control's entries" if others else ""
        return f"the lower one is {least:g} and the upper one {most:g}{where}{which}{rest}"


def _nodal(bound: Bound, sign: float, space: fem.FunctionSpace, splitter: Splitter) -> AtPoint:
    """Return a bound's owned entries; `sign` is 1 for a lower bound and −1 for an upper one."""
    if isinstance(bound, fem.Function):
        fixed = bound.x.array[: owned_size(space)].copy()
        return lambda _: fixed
    parts = [
        (entries, _component(bound[field.first + k], sign, field.space, splitter))
        for field in subspaces(space)
        for k, entries in enumerate(field.owned.reshape(-1, field.space.dofmap.index_map_bs).T)
    ]

    def at(point: Array) -> Array:
        values = np.empty(owned_size(space))
        for entries, part in parts:
            values[entries] = part(point)
        return values

    return at


def _component(value: object, sign: float, space: fem.FunctionSpace, splitter: Splitter) -> AtPoint:
    """Where a bound jumps between cells, a node that they share takes the tightest value."""
    if isinstance(value, float):
        return lambda _: np.array(value)
    if (theta := splitter.theta(value)) is not None:
        return lambda point: theta(point[None])[0]
    mesh, nodes = space.mesh, space.dofmap.list
    cells, points = np.arange(len(nodes), dtype=np.int32), space.element.interpolation_points
    # A term of numbers alone has no mesh, which an Expression insists on.
    one = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    one.x.array[:] = sign
    terms = Affine.of(
        (
            (theta, fem.Expression(one * term, points).eval(mesh, cells).reshape(nodes.shape))
            for theta, term in splitter.expression(value).items()
        ),
        nodes.shape,
    )

    def at(point: Array) -> Array:
        # NaN counts as a bound that nothing meets, since the ranks' maximum could drop it.
        values = terms(point[None])[0]
        tightest = largest_at_nodes(space, np.where(np.isnan(values), np.inf, values))
        return sign * tightest[: space.dofmap.index_map.size_local]

    return at
