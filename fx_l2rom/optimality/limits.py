"""A problem's bounds and L¹ term, at the control's nodes.

A control of degree 0 or 1 lies between its nodal values, so these bound it. The weights are γ ∫φ_i,
which integrates γ |f| exactly on every cell where f keeps its sign.
"""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array, apply
from fx_l2rom.distributed.dofs import Dofs, largest_at_nodes
from fx_l2rom.distributed.subspaces import is_real, owned_size, subspaces
from fx_l2rom.parameters.covering import covering_points
from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.problem.checked import MeshSplitter
from fx_l2rom.problem.limits import Bound, bounds, sparsity
from fx_l2rom.problem.measures import at_nodes
from fx_l2rom.problem.objective import controlled_region
from fx_l2rom.problem.separation import Splitter
from fx_l2rom.problem.statement import ControlProblem
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.limited.box import Box, Limits

_ALIKE = 1e-14  # of a term's size: what rounding leaves between two cells' values at one node


@dataclass(frozen=True, eq=False)
class NodalLimits:
    """The limits on this rank's unknowns, for any μ. Every method is collective."""

    controls: Dofs
    terms: Limits
    sparsity: Theta
    volumes: Array  # ∫φ_i
    is_affine: bool  # or else they hold at one μ

    @classmethod
    def of(
        cls, problem: ControlProblem, splitter: MeshSplitter, controls: Dofs, mass: PETSc.Mat
    ) -> NodalLimits:
        """Evaluate the bounds at the nodes, and check them over the domain of μ."""
        (low, high), gamma, space = bounds(problem), sparsity(problem), controls.space
        kinds = {each.integral_type() for each in controlled_region(problem).integrals()}
        if gamma != Theta.constant(0.0) and space.ufl_element().is_mixed and len(kinds) > 1:
            raise ValueError(
                "sparsity has no one region to integrate |f| over, since the fields of this "
                "control act both in the domain and on facets"
            )
        volumes = apply(mass, np.ones(len(controls.indices)))
        kept = splitter.kept
        terms = Limits(
            _nodal(low, 1.0, controls, splitter),
            _nodal(high, -1.0, controls, splitter),
            Affine((gamma,), volumes[None]),
        )
        limits = cls(controls, terms, gamma, volumes, is_affine=splitter.kept == kept)
        for point in covering_points(problem.parameters, inner=2, corners=8):
            if limits.is_affine:
                limits.at(point)
        return limits

    def at(self, point: Array) -> Box:
        """Return the limits at μ, or name a place where no control meets them."""
        box = self.terms.at(point[None])[0]
        if self.controls.comm.allreduce(bool(box.is_empty.any()), op=MPI.LOR):
            at = f" for μ = {point.tolist()}" if len(point) else ""
            raise ValueError(f"no control meets the bounds{at}: {self.fault(box)}")
        if not (gamma := self.sparsity(point[None])[0]) >= 0:
            raise ValueError(f"sparsity is {gamma:g} at μ = {point.tolist()}, and must be ≥ 0")
        return box

    def fault(self, box: Box) -> str:
        """Describe the faulty entry with the least coordinates, which no partition changes."""
        space, comm = self.controls.space, self.controls.comm
        places = np.zeros((owned_size(space), space.mesh.geometry.dim + 1))
        for field in subspaces(space):
            entries = field.owned.reshape(-1, field.space.dofmap.index_map_bs)
            places[entries, -1] = field.first + np.arange(entries.shape[1])
            if not is_real(space):
                x = field.space.tabulate_dof_coordinates()
                places[entries, :-1] = x[: len(entries), None, : places.shape[1] - 1]
        rows = np.column_stack([places[self.controls.free], box.low, box.high])[box.is_empty]
        firsts = comm.allgather(rows[np.lexsort(rows.T[::-1])[:1]].tolist())
        *x, component, least, most = min(row for own in firsts for row in own)
        where = "" if is_real(space) else f" at x = ({', '.join(f'{c:.10g}' for c in x)})"
        which = f" in component {component:.0f}" if space.value_size > 1 else ""
        others = comm.allreduce(len(rows)) - 1
        rest = f", and so it is for {others} more of the control's entries" if others else ""
        return f"the lower one is {least:g} and the upper one {most:g}{where}{which}{rest}"


def _nodal(bound: Bound, sign: float, controls: Dofs, splitter: Splitter) -> Affine:
    """Return a bound on the unknowns; `sign` is 1 for a lower bound and −1 for an upper one."""
    space = controls.space
    if isinstance(bound, fem.Function):
        return Affine((ONE,), bound.x.array[None, : owned_size(space), None][:, controls.free])
    parts = [
        (entries, _component(bound[field.first + k], sign, field.space, splitter))
        for field in subspaces(space)
        for k, entries in enumerate(field.owned.reshape(-1, field.space.dofmap.index_map_bs).T)
    ]
    pieces, pairs = max(part.shape[1] for _, part in parts), []
    for entries, part in parts:
        for theta, term in part.items():
            whole = np.zeros((owned_size(space), pieces))
            whole[entries] = term[:, np.arange(pieces) % term.shape[1]]
            pairs.append((theta, whole[controls.free]))
    return Affine.of(pairs, (len(controls.indices), pieces))


def _component(value: object, sign: float, space: fem.FunctionSpace, splitter: Splitter) -> Affine:
    """Return a scalar bound at the owned nodes, or one row for all of them."""
    if isinstance(value, float):
        return Affine((ONE,), np.full((1, 1, 1), value))
    if (theta := splitter.theta(value)) is not None:
        return Affine((theta,), np.ones((1, 1, 1)))
    mesh, nodes = space.mesh, space.dofmap.list
    cells = np.arange(len(nodes), dtype=np.int32)
    terms = splitter.expression(value)
    values = np.reshape(
        [sign * at_nodes(t, space).eval(mesh, cells) for t in terms.values()],
        (len(terms), *nodes.shape),
    )
    # NaN counts as a bound that nothing meets, since the ranks' maximum could drop it.
    pieces = _pieces(space, np.where(np.isnan(values), np.inf, values), set(terms) <= {ONE})
    return Affine(tuple(terms), sign * pieces[:, : space.dofmap.index_map.size_local])


def _pieces(space: fem.FunctionSpace, values: Array, is_fixed: bool) -> Array:
    """Return the distinct `values` (terms, cells, nodes) that each node has from its cells.

    They come largest first, with the shape (terms, nodes, pieces). The first is all that a bound
    needs which `is_fixed`, that is free of μ.
    """
    comm, nodes, layout = space.mesh.comm, space.dofmap.list, space.dofmap.index_map
    sizes = np.abs(values).max(axis=(1, 2), initial=0.0, where=np.isfinite(values))
    slacks = _ALIKE * np.max(comm.allgather(sizes), axis=0)
    is_left = np.ones(nodes.shape, dtype=bool)
    pieces: list[Array] = []
    while not pieces or (not is_fixed and comm.allreduce(bool(is_left.any()), op=MPI.LOR)):
        is_chosen, piece = (
            is_left.copy(),
            np.empty((len(values), layout.size_local + layout.num_ghosts)),
        )
        has_more = largest_at_nodes(space, is_left) > 0
        for term, slack, top in zip(values, slacks, piece, strict=True):
            top[:] = largest_at_nodes(space, np.where(is_chosen, term, -np.inf))
            is_chosen &= term >= top[nodes] - slack
        pieces.append(np.where(has_more, piece, pieces[0] if pieces else piece))
        is_left &= ~is_chosen
    return np.stack(pieces, axis=2)
