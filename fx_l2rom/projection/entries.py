"""The entries of a control with bounds or sparsity, from the fine system and the basis W."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fx_l2rom.distributed.algebra import Array, apply, from_rows, local_rows
from fx_l2rom.distributed.dofs import Dofs, Index
from fx_l2rom.distributed.parallel import first_of
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.system import OptimalitySystem
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.limited.box import Limits
from fx_l2rom.reduced.limited.control import MeshEntries
from fx_l2rom.reduced.limited.entries import Entries, Numbers, positions


def mesh_entries(operators: Operators, states: Array, norm: PETSc.Mat) -> MeshEntries:
    """Return this rank's entries for the basis `states`, with `norm` as Y. Collective."""
    system, controls = operators.system, operators.controls
    assert operators.limits is not None

    def embedded(part: Affine) -> Affine:
        return Affine(part.thetas, controls.embed(part.terms.swapaxes(0, 1)).swapaxes(0, 1))

    neighbours, values = _by_rows(controls, [norm, *system.penalty.terms])
    limits = operators.limits.terms
    entries = Entries(
        embedded(pull_of(system, states)),
        embedded(system.right[0]),
        Affine(system.penalty.thetas, values[1:]),
        neighbours,
        Limits(*map(embedded, (limits.low, limits.high, limits.weights))),
    )
    return MeshEntries(entries, values[0], None)


def pull_of(system: OptimalitySystem, states: Array) -> Affine:
    """Return P = [−CᵀW  BᵀW] on this rank's unknowns, or BᵀW alone if there is no C."""
    count = states.shape[1]
    before = count * bool(system.cross)
    parts = (-1, system.cross, (0, count)), (1, system.coupling, (before, 0))
    pairs = [
        (theta, np.pad(sign * apply(term, states, transpose=True), ((0, 0), padding)))
        for sign, matrix, padding in parts
        for theta, term in matrix.items()
    ]
    return Affine.of(pairs, (system.right[0].shape[0], before + count))


def _by_rows(controls: Dofs, matrices: list[PETSc.Mat]) -> tuple[Numbers, Array]:
    """Return the common neighbours of each owned entry, itself first, and the matrices' values."""
    comm, count, unknowns = controls.comm, len(controls.free), len(controls.indices)
    own, size = first_of(comm, count) + np.arange(count), comm.allreduce(count)
    parts = np.ones(unknowns), controls.indices, np.arange(unknowns + 1)
    selection = from_rows(comm, sparse.csr_array(parts, shape=(unknowns, size)), count)
    terms = [local_rows(matrix.ptap(selection)) for matrix in matrices]
    pattern = sparse.coo_array(sum(abs(term) for term in terms))
    is_other = (pattern.data > 0) & (pattern.col != own[pattern.row])
    rows, columns = pattern.row[is_other], pattern.col[is_other]
    slots = 1 + np.arange(len(rows)) - np.searchsorted(rows, rows)
    width = 1 + max(comm.allgather(int(slots.max(initial=0))))
    neighbours, values = (
        np.repeat(own[:, None], width, axis=1),
        np.zeros((len(terms), count, width)),
    )
    neighbours[rows, slots] = columns
    rows, slots = np.append(np.arange(count), rows), np.append(np.zeros(count, int), slots)
    for term, result in zip(terms, values if count else [], strict=bool(count)):
        result[rows, slots] = term[rows, neighbours[rows, slots]]
    return neighbours.astype(np.int32), values


def gathered(controls: Dofs, table: Array, order: Array | Index, most: int) -> Array:
    """Give every rank the rows of `table` for the `most` unknowns that come first by `order`."""
    chosen = np.argsort(order, kind="stable")[:most]
    orders, rows = zip(
        *controls.comm.allgather((order[chosen], table[controls.free][chosen])), strict=True
    )
    return np.vstack(rows)[np.argsort(np.concatenate(orders), kind="stable")[:most]]


def whole(controls: Dofs, mesh: MeshEntries, modes: Array) -> tuple[MeshEntries, Entries, Array]:
    """Give every rank all unknowns and their rows of `modes`, and tell `mesh` their places."""
    table = np.hstack([modes, mesh.entries.table()])
    rows = gathered(controls, table, controls.keys, controls.comm.allreduce(len(controls.keys)))
    modes, table = np.split(rows, [modes.shape[1]], axis=1)
    places = np.full(len(controls.free), -1, dtype=np.int32)
    places[controls.free] = positions(table[:, 0], controls.indices)
    entries = mesh.entries.with_table(table).renumbered(table[:, 0])
    return replace(mesh, places=places), entries, modes
