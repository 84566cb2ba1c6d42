"""The multiscale space in a checkpoint: the basis's entries, by the keys of their rows."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from fx_l2rom.distributed.algebra import from_rows, local_rows
from fx_l2rom.models.checkpoint import Checkpoint
from fx_l2rom.multiscale.coarse import project
from fx_l2rom.multiscale.construction import Space
from fx_l2rom.optimality.assembly import Operators
from fx_l2rom.optimality.elimination import Eliminated

_ENTRY = np.dtype([("column", np.int32), ("value", np.float64)])


def save_space(checkpoint: Checkpoint, operators: Operators, space: Space) -> None:
    """Store the basis, and then the facts that say that it is complete."""
    rows = local_rows(space.basis)
    entries = np.empty(rows.nnz, dtype=_ENTRY)
    entries["column"], entries["value"] = rows.indices, rows.data
    checkpoint.save("basis", np.repeat(operators.states.keys, np.diff(rows.indptr)), entries)
    facts = {"size": rows.shape[1], "spectra": space.spectra.tolist(), "estimate": space.estimate}
    checkpoint.save_facts("space", facts)


def load_space(checkpoint: Checkpoint, operators: Operators, fine: Eliminated) -> Space | None:
    """Return the stored space. Without one, drop the solutions that were expressed in it."""
    keys, comm = operators.states.keys, operators.comm
    facts, stored = checkpoint.load_facts("space"), checkpoint.load("basis", keys)
    if facts is None or stored is None:
        checkpoint.forget()
        return None
    (places, entries), size = stored, facts["size"]
    rows = sparse.csr_array(
        (entries["value"], (places, entries["column"])), shape=(len(keys), size)
    )
    basis = from_rows(comm, rows, len(range(comm.rank, size, comm.size)))
    return Space(*project(operators, fine, basis), np.array(facts["spectra"]), facts["estimate"])
